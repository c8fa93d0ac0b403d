"""Work out what a file holds, with no experiment to say so."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from pvray.data.files.locating import find_files
from pvray.data.files.opening import read_table
from pvray.data.gathering import read_series
from pvray.data.load import read_power
from pvray.data.parsing import column_roles, units
from pvray.data.parsing.numbers import holds_numbers
from pvray.data.parsing.zones import UnknownZone
from pvray.data.plant import Finding, PlantData
from pvray.data.quality.clock import check_clock
from pvray.data.quality.screening import screen
from pvray.data.quality.summary import merged, summarise
from pvray.data.raw_table import RawTable, fold
from pvray.data.resampling.grid import usual_step, utc_index
from pvray.data.resampling.power import Output
from pvray.data.site.estimates import NoOutput, learn_site
from pvray.errors import UserError
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant
from pvray.experiment.source import Power, Source, Variable
from pvray.sky import sky

_WEATHER = {
    "dni": r"^dni|directnormal",
    "dhi": r"dhi|diffuse",
    "poa_global": r"^poa|tilted|planeofarray",
    "direct_irradiance": r"direct(rad|irr)",
    "ghi": r"ghi|global(hor|irr|rad|str)|shortwave",
    "temp_module": r"(module?|panel|cell)temp",
    "temp_air": r"^(?!.*(dew|soil|apparent|inverter)).*temp|기온|气温|気温",
    "wind_direction": r"winddir|windricht",
    "wind_speed": r"windspeed|windgeschw|풍속|风速",
    "relative_humidity": r"humid|feuchte|습도|湿度",
    "pressure": r"pressure|luftdruck",
    "cloud_cover": r"cloudcover|bewölkung",
}
_NO_ZONE = Finding(
    kind="timezone", rows=0, message="The stamps name no time zone and are taken as UTC. Set source.timezone."
)


@dataclass(frozen=True)
class Found:
    """One plant in a file, or the weather of a file that has no power."""

    id: str
    source: Source
    """The keys that read it."""
    values: pd.DataFrame
    """Indexed by `time`: `power_kw` on a regular grid, or the weather columns in the file's own units."""
    step: int
    meaning: str
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class Survey:
    path: str
    files: int
    table: RawTable
    """The first file."""
    time: tuple[str, ...]
    power: tuple[str, ...]
    weather: dict[str, str]
    """The columns that look like weather, under pvray's names."""
    found: tuple[Found, ...]


def survey(
    path: str, source: Source, position: tuple[float, float] | None = None, *, weather_too: bool = False
) -> Survey:
    """Read the files at `path`, finding out what `source` leaves open.

    With `weather_too`, a file may lack the power column that `source` names.
    """
    files = find_files(path)
    tables = (read_table(file, source.encoding, source.sheet) for file in files)
    table = next((part for whole in tables if len((part := column_roles.selected(whole, source)).rows)), None)
    if table is None:
        raise UserError(f"{path}: no row passes source.where. Check its values.")
    time = column_roles.time_columns(table, source)
    weather = _weather_columns(table, time)
    taken = source.model_copy(update={"observed": {name: Variable(column=c) for name, c in weather.items()}})
    # Among several files, the options for power are meant for those that have any.
    asked = bool(source.power.column) and (not weather_too or column_roles.has_power(table, source.power))
    named = any(column_roles.names_output(table, name) for name in column_roles.power_candidates(table, taken))
    power = column_roles.power_columns(table, source.power, taken) if asked or named or not weather else ()

    sources = {_stem(path): source}
    if not source.power.sum_over and not source.issued_at and (column := column_roles.series_column(table, time)):
        sources = {
            name: source.model_copy(update={"where": source.where | {column: (name,)}}) for name in table.groups(column)
        }
    found = []
    for name, keys in sources.items():
        if not power:
            keys = keys.model_copy(update={"observed": taken.observed, "power": Power()})
        elif not source.power.column:
            keys = keys.model_copy(update={"power": source.power.model_copy(update={"column": power})})
        try:
            found.append(_read(name, path, keys, position))
        except UnknownZone:
            in_utc = _read(name, path, keys.model_copy(update={"timezone": "UTC"}), position)
            found.append(replace(in_utc, source=keys, findings=(_NO_ZONE, *in_utc.findings)))
        except UserError as error:
            if len(sources) == 1:
                raise
            raise UserError(f"{error} The file holds {len(sources)} plants: {', '.join(list(sources)[:5])}.") from None
    return Survey(path, len(files), table, time, power, weather, tuple(found))


def _stem(path: str) -> str:
    names = (re.sub(r"[*?\[\]]|(\.\w{1,7}){1,2}$", "", part).strip("._- ") for part in PurePosixPath(path).parts[::-1])
    return next(filter(None, names), "plant")


def _weather_columns(table: RawTable, time: tuple[str, ...]) -> dict[str, str]:
    found: dict[str, str] = {}
    for column in table.columns:
        name = next((name for name, pattern in _WEATHER.items() if re.search(pattern, fold(column))), None)
        free = name not in found and column not in time and table.columns[column].unit not in units.POWER
        if name and free and holds_numbers(table, column):
            found[name] = column
    return found


def _read(name: str, path: str, source: Source, position: tuple[float, float] | None) -> Found:
    if not source.power.column:
        (readings,) = read_series(find_files(path), source)
        values = {variable.column: column.raw for variable, column in readings.weather.items()}
        frame = pd.DataFrame(values, index=utc_index(readings.seconds))
        return Found(name, source, frame, usual_step(readings.seconds) or 0, "weather", merged(readings.findings))
    latitude, longitude = position or (None, None)
    plant = Plant(id="plant", path=path, source=source, latitude=latitude, longitude=longitude)
    inverters, output = read_power(plant)
    if np.isnan(output.kw).all():
        raise UserError(f"{path}: the column {source.power.column[0]} holds no numbers. Set source.power.column.")
    frame = pd.DataFrame({"power_kw": output.kw}, index=output.grid.index(output.cells))
    findings = [*(finding for readings in inverters for finding in readings.findings), *output.findings]
    findings += _checks(plant, output, frame, inverters[0].own_zone)
    return Found(name, source, frame, output.grid.step, f"{output.meaning}, {output.grid.label}", merged(findings))


def _checks(plant: Plant, output: Output, frame: pd.DataFrame, own_zone: str | None) -> list[Finding]:
    stamp_zone = own_zone or plant.source.timezone or "UTC"
    end = frame.index[-1] + pd.Timedelta(seconds=1)
    try:
        site, findings = learn_site(
            plant, plant.source.timezone or stamp_zone, output.grid, output.first, output.kw, end
        )
    except NoOutput:
        negative = " If it is counted as negative, set source.power.scale to -1." * bool((output.kw < 0).any())
        return [Finding(kind="no_output", rows=len(frame), message=f"There is too little output to check.{negative}")]
    if end - frame.index[0] < pd.Timedelta(days=14):
        findings = [finding for finding in findings if finding.kind != "estimated"]
    findings += check_clock(site, frame["power_kw"], stamp_zone, has_offsets=own_zone is not None)
    solar_geometry = sky(site, int(frame.index[0].timestamp()), len(frame))
    screened = screen(site, frame.to_numpy(), ("power_kw",), solar_geometry, Cleaning())
    return list(summarise(PlantData(site, frame, frame[[]], tuple(findings)), screened))
