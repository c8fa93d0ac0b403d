"""Open-Meteo's answers as CSV, xlsx or JSON: the place and one offset from UTC, then a section for each spacing."""

import re
from dataclasses import replace

from pvray.data.files.document import Document
from pvray.data.parsing.zones import offset_name
from pvray.data.raw_table import RawTable, StatedZone

_NAMES = {
    "shortwave_radiation": "ghi",
    "diffuse_radiation": "dhi",
    "direct_normal_irradiance": "dni",
    "direct_radiation": "direct_irradiance",
    "global_tilted_irradiance": "poa_global",
    "temperature_2m": "temp_air",
    "dew_?point_2m": "temp_dew",
    "relative_?humidity_2m": "relative_humidity",
    "surface_pressure": "pressure",
    "cloud_?cover(?!_(low|mid|high))": "cloud_cover",
    r"wind_?speed_\d+m": "wind_speed",
    r"wind_?direction_\d+m": "wind_direction",
}
_NOT_A_MODEL = re.compile(r"_(max|min|mean|sum|dominant|spread|clear_sky)\b")


def recognises(document: Document) -> bool:
    return "utc_offset_seconds" in document.head


def read(document: Document) -> list[RawTable]:
    tables = document.tables()
    offset = tables[0].notes.get("utc_offset_seconds", "")
    zone = StatedZone(offset_name(int(offset)), "Open-Meteo") if re.fullmatch(r"-?[0-4]?\d{1,4}", offset) else None
    return [_described(table, zone) for table in tables]


def _described(table: RawTable, zone: StatedZone | None) -> RawTable:
    """After a variable's name may come `_instant`, `_previous_day2`, an ensemble's member and a model."""
    weather = {
        column: name
        for column in table.columns
        for pattern, name in _NAMES.items()
        if re.match(pattern, column) and not _NOT_A_MODEL.search(column)
    }
    # Radiation is the mean of the interval before its stamp, and the other variables are instants.
    means = tuple(name for name in table.columns if re.search(r"(radiation|irradiance)(?!_instant)", name))
    stated = replace(table.stated, zone=zone or table.stated.zone, weather=weather, ending=means)
    return replace(table, form=f"Open-Meteo in {table.form}", stated=stated)
