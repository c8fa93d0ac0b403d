"""Find the weather among a table's columns."""

import re
from typing import NamedTuple, get_args

import numpy as np

from pvray.data.parsing import column_roles, units
from pvray.data.parsing.numbers import holds_numbers, read_numbers
from pvray.data.quality.faults import IRRADIANCES, coded_readings
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError
from pvray.experiment.source import TableLayout, Variable, WeatherUnit

_DEVICE = (
    r"inverter|intern(al)?(?!ational)|innen|indoor|inside|heat.?sink|kühlkörper|cabinet|device|batter|igbt|radiator"
)
_DEVICE += r"|board|cpu|room|transformer|wechselrichter|^(inv|wr)\d*(?![a-su-z])|内部|逆变器"
_AIR = r"air|amb|outdoor|outside|extern|außen|aussen|umgebung|luft|weather|2m|dry.?bulb|기온|气温|気温|环境"
_PATTERNS = {
    "dni": r"(^|[^a-z])dni|directnormal",
    "dhi": r"dhi|diffus",
    "poa_global": r"^(poa|gti)|tilted|planeofarray|inplane|poairr|modulebene",
    "direct_irradiance": r"direct(rad|irr)",
    "ghi": r"ghi(?!gh)|global(hor|irr|rad|str)|horizontal|shortwave|irrad|solarrad|insolation|einstrahlung|pyranometer"
    r"|^ssrd|일사|辐照|日射",
    "temp_module": r"(module?|panel|cell|pv)s?.?temp|temp.*(module?|panel|cell)|^t(mod|cell)|组件温度",
    "temp_dew": r"dew.?point|tempdew|taupunkt",
    "temp_air": r"^(?!.*(soil|apparent|feels|wet|ground|water|sea)).*temp(?!o)|^t(2m|air|amb)|기온|气温|気温|环境温度",
    "wind_direction": r"winddir|windricht|풍향|风向",
    "wind_speed": r"windspeed|windgeschw|windvel|풍속|风速",
    "relative_humidity": r"^(?!.*(abs|specific)).*(humid|feuchte)|습도|湿度|^rh($|\()",
    "pressure": r"^(?!.*vapou?r).*pressure|luftdruck",
    "cloud_cover": r"^(?!.*(low|mid|high)).*cloudcover|bewölkung",
}
_NOT_THE_WEATHER = re.compile(r"clear.?sky|clrsky|extraterr|terrestrial|uncertain|flag|quality|albedo|reflect|longwave")
_FORECAST = re.compile(r"nwp|forecast|fcst|predict|prognos|vorhersage|previousday[1-9]|예보|预报|予報")
_PLAINLY_OUTPUT = re.compile(r"power|yield|produ|genera|output|leistung|ertrag|^p?ac|pv|功率|발전|发电|発電")


class FoundWeather(NamedTuple):
    observed: dict[str, Variable]
    forecast: dict[str, Variable]
    """What the file or a column's name calls a forecast."""

    @property
    def columns(self) -> dict[str, str]:
        """Each column, with pvray's name for it."""
        return {variable.column: name for group in self for name, variable in group.items()}


def find_weather(table: RawTable, layout: TableLayout, time: tuple[str, ...]) -> FoundWeather:
    """Of several columns for one variable, the first is taken. What the user has named is taken as it is."""
    if layout.observed or layout.forecast:
        return FoundWeather(layout.observed, layout.forecast)
    named = {column: name for column in table.columns if column not in time and (name := _name(table, column))}
    named = {column: name for column, name in named.items() if holds_numbers(table, column)}
    # Beside a plant's power and nothing else, a plain `Temperature` is more often the inverter's.
    alone = set(named.values()) <= {"temp_air", "temp_module"} and column_roles.names_power(table)
    weather = FoundWeather({}, {})
    for column in sorted(named, key=lambda column: named[column] == "temp_air" and not re.search(_AIR, fold(column))):
        name = named[column]
        if name == "temp_air" and alone and not re.search(_AIR, fold(column)):
            continue
        ahead = layout.issued_at or table.stated.origin == "forecast" or _FORECAST.search(fold(column))
        if name not in (group := weather.forecast if ahead else weather.observed):
            label = "ending" if column in table.stated.ending and not layout.interval_label else None
            unit = None if table.columns[column].unit else _unit_by_size(table, column, name, layout)
            group[name] = Variable(column=column, interval_label=label, unit=unit)
    return weather


def is_weather_file(table: RawTable, layout: TableLayout, weather: FoundWeather) -> bool:
    """A station's export may have a column like `solarenergy`, which among much weather is no plant's."""
    if table.stated.weather is not None or not weather.columns:
        return table.stated.weather is not None
    taken = layout.model_copy(update=weather._asdict())
    outputs = [name for name in column_roles.power_candidates(table, taken) if column_roles.names_output(table, name)]
    if len(weather.columns) >= 3:
        outputs = [name for name in outputs if table.columns[name].unit or _PLAINLY_OUTPUT.search(fold(name))]
    return not outputs


def _name(table: RawTable, column: str) -> str | None:
    if table.stated.weather is not None:
        name = table.stated.weather.get(column)
        return name if name in (*_PATTERNS, "cloud_opacity") else None
    folded, unit = fold(column), table.columns[column].unit
    if unit in units.POWER or _NOT_THE_WEATHER.search(folded) or table.columns[column].shared:
        return None
    name = next((name for name, pattern in _PATTERNS.items() if re.search(pattern, folded)), None)
    return None if name in ("temp_air", "relative_humidity") and re.search(_DEVICE, folded) else name


def _unit_by_size(table: RawTable, column: str, name: str, layout: TableLayout) -> WeatherUnit | None:
    """Where the file names no unit, the values can still rule the standard one out."""
    try:
        numbers = read_numbers(table, column, layout.decimal)
    except UserError:
        return None
    values = numbers.values[np.isfinite(numbers.values) & ~coded_readings(numbers.values, layout.missing)]
    if numbers.unit in get_args(WeatherUnit) or len(values) < 24:
        return None
    high = np.quantile(values, 0.99)
    if name in IRRADIANCES and 0.05 < high < 1.5:
        return "kW/m2"
    if name.startswith("temp_") and 200 < np.median(values) < 330:
        return "K"
    if name == "pressure":
        return "Pa" if high > 45_000 else "kPa" if 45 < high < 110 else None
    return "fraction" if name in ("cloud_cover", "relative_humidity") and 0 < high <= 1 else None
