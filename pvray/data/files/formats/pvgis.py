"""The hourly series and typical years of the European Commission's PVGIS, in CSV or JSON. They are always in UTC."""

import re
from dataclasses import replace

from pvlib.iotools.pvgis import VARIABLE_MAP

from pvray.data.files.document import Document
from pvray.data.raw_table import RawTable, StatedZone

_HEAD = re.compile(r"(?m)^\W*time(\(UTC\))?\W.*(G[bd]?\([ih]\)|H_sun)|\"radiation_db\"")


def recognises(document: Document) -> bool:
    return bool(_HEAD.search(document.head))


def read(document: Document) -> list[RawTable]:
    return list(map(_described, document.tables()))


def _described(table: RawTable) -> RawTable:
    units = {name: "W/m2" for name in table.columns if name.startswith("G")}
    units |= {"P": "W", "T2m": "C", "RH": "%", "SP": "Pa", "WS10m": "m/s"}
    zone = StatedZone("UTC", "PVGIS")
    stated = replace(table.stated, zone=zone, label="instant", weather=VARIABLE_MAP, origin="measured")
    return replace(table.with_units(units), form=f"PVGIS in {table.form}", stated=stated)
