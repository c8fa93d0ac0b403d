"""Units as headers spell them, and their conversion to kW, W/m², °C, m/s, hPa and %."""

import re
import unicodedata
from typing import NamedTuple


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0
    amount: bool = False
    """Whether the unit is a sum over time. Scaled and divided by hours, it gives the standard unit."""


POWER = {
    "W": Conversion(1e-3),
    "kW": Conversion(),
    "MW": Conversion(1e3),
    "Wh": Conversion(1e-3, amount=True),
    "kWh": Conversion(amount=True),
    "MWh": Conversion(1e3, amount=True),
    "GW": Conversion(1e6),
    "GWh": Conversion(1e6, amount=True),
    "万kW": Conversion(1e4),
    "万kWh": Conversion(1e4, amount=True),
}
WEATHER = {
    "W/m2": Conversion(),
    "kW/m2": Conversion(1e3),
    "Wh/m2": Conversion(amount=True),
    "kWh/m2": Conversion(1e3, amount=True),
    "J/m2": Conversion(1 / 3600, amount=True),
    "kJ/m2": Conversion(1e3 / 3600, amount=True),
    "MJ/m2": Conversion(1e6 / 3600, amount=True),
    "J/cm2": Conversion(1e4 / 3600, amount=True),
    "C": Conversion(),
    "K": Conversion(offset=-273.15),
    "F": Conversion(5 / 9, -160 / 9),
    "m/s": Conversion(),
    "km/h": Conversion(1 / 3.6),
    "mph": Conversion(0.44704),
    "kn": Conversion(1852 / 3600),
    "hPa": Conversion(),
    "Pa": Conversion(0.01),
    "kPa": Conversion(10),
    "inHg": Conversion(33.8639),
    "%": Conversion(),
    "fraction": Conversion(100),
    "tenths": Conversion(10),
    "oktas": Conversion(12.5),
}

_SPELLINGS = {unit.lower(): unit for unit in (*POWER, *WEATHER, "V", "A", "Hz", "mm", "Ohm", "var", "kvar", "VA")} | {
    "watt": "W", "watts": "W", "kilowatt": "kW", "kilowatts": "kW", "megawatt": "MW", "megawatts": "MW",
    "вт": "W", "квт": "kW", "мвт": "MW", "втч": "Wh", "квтч": "kWh", "千瓦": "kW", "兆瓦": "MW", "千瓦时": "kWh",
    "watthours": "Wh", "kilowatthours": "kWh", "megawatthours": "MWh", "kwac": "kW", "mwac": "MW", "kvarh": "kvarh",
    "万千瓦": "万kW", "万千瓦时": "万kWh", "kva": "kVA", "celsius": "C", "fahrenheit": "F", "kelvin": "K",
    "degc": "C", "degf": "F", "kmh": "km/h", "kph": "km/h", "mp/h": "mph", "knots": "kn", "mbar": "hPa", "wm-2": "W/m2",
}  # fmt: skip


def spelt_unit(text: str) -> str | None:
    """Return the unit that a whole cell spells, as in a row of units."""
    if "mW" in text:  # Case is otherwise ignored, but this is a billionth of what MW is.
        return None
    return _SPELLINGS.get(re.sub(r"[\s\[\]()°^·*]", "", unicodedata.normalize("NFKC", text).lower()))


def unit_in(name: str) -> str | None:
    """Return the unit in a column's name: `Power (kW)`, `P [W]`, `power_kw`, `powerKw` or `Leistung in kW`."""
    name = unicodedata.normalize("NFKC", name).strip()
    if spelled := re.search(r"(?i)\b(kilo|mega)?watt[- ]?hours\b", name):
        return spelt_unit(spelled[0].replace("-", ""))
    among_words = _among_words(name)
    for inner in reversed(re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)):
        if unit := spelt_unit(inner):
            # Beside a unit of power, (A) and (C) are phases.
            return among_words or unit if unit in ("A", "C") else unit
    if re.search(r"/\s*kwp", name, re.IGNORECASE):
        return None
    words = re.split(r"[\s_:,.-]+|(?<=[a-z]{2})(?=[KM]w|[KM]W|Wh?$)", name)
    last = spelt_unit(words[-1]) or spelt_unit(words[-1].rpartition("/")[2])
    # Outside brackets a lone letter is more often a label, as in `string_a` or `roof F`, than a unit.
    if last and (len(last) > 1 or last == "W" or re.search(r"(°|:|temp.*_).$", name, re.IGNORECASE)):
        return last
    return spelt_unit(words[0]) if words[0].lower() in ("kw", "kwh", "mw", "mwh", "wh") else among_words


def _among_words(name: str) -> str | None:
    """Find a unit of power anywhere, as in `solar_kw_avg`, unless it is part of another or of a rating like `5 kW`."""
    if re.search(r"(?i)[_ ](m2|per|kwp)(_|\b)|/", name):
        return None
    words = re.findall(
        r"(?i)(?:^|(?<=[\s_:,.(\[-]))(?<!\d[ _])([km]wh?|wh|(?-i:W)(?= ?[(\[]))(?=$|[\s_:,.()\[\]-])", name
    )
    found = set(map(spelt_unit, words))
    return found.pop() if len(found) == 1 else None
