"""Solcast's irradiance and weather, in CSV or JSON. A value is the mean of the period that ends at its stamp."""

import re
from dataclasses import replace

from pvlib.iotools.solcast import VARIABLE_MAP

from pvray.data.files.document import Document
from pvray.data.raw_table import RawTable, fold

_NAMES = {fold(variable.solcast_name): variable.pvlib_name for variable in VARIABLE_MAP}
_NAMES |= {name: name for name in ("ghi", "dni", "dhi")} | {"relativehumidity": "relative_humidity"}
_NAMES |= {"gtifixedtilt": "poa_global", "ebh": "direct_irradiance", "cloudopacity": "cloud_opacity"}


def recognises(document: Document) -> bool:
    head = document.head[:2000]
    return bool(re.search(r"(?i)period_?end", head) and re.search(r"\bPT\d+[MH]\b", head))


def read(document: Document) -> list[RawTable]:
    key = re.search(r'"(forecasts|estimated_actuals)"', document.head)
    return [_described(table, key[1] if key else "") for table in document.tables()]


def _described(table: RawTable, key: str) -> RawTable:
    # A rooftop site's `pv_estimate` is a forecast of power, and neither weather nor the plant's own output.
    weather = {name: _NAMES.get(fold(name), "") for name in table.columns}
    stated = replace(table.stated, weather=weather, origin="forecast" if key == "forecasts" else None)
    stated = replace(stated, origin="measured") if key == "estimated_actuals" else stated
    table = table.with_units({name: "kW" for name in table.columns if fold(name).startswith("pvestimate")})
    return replace(table, form=f"Solcast in {table.form}", stated=stated)
