"""The National Solar Radiation Database's CSV: two lines about the place, then instants at a fixed offset from UTC."""

import re
from dataclasses import replace

from pvlib.iotools.psm4 import VARIABLE_MAP

from pvray.data.files.document import Document
from pvray.data.parsing.statements import zone_in
from pvray.data.parsing.units import spelt_unit
from pvray.data.raw_table import RawTable

_HEAD = re.compile(r"(?im)^\W*source\W+location id\W.*time zone")


def recognises(document: Document) -> bool:
    return bool(_HEAD.search(document.head))


def read(document: Document) -> list[RawTable]:
    return list(map(_described, document.tables()))


def _described(table: RawTable) -> RawTable:
    units = {name: spelt_unit(table.notes.get(f"{name} Units", "")) for name in table.columns}
    # `Local Time Zone` is the place's, and `Time Zone` that of the stamps.
    hours = re.fullmatch(r"([-+]?)(\d\d?)(?:[.,](\d+))?", table.notes.get("Time Zone", ""))
    zone = hours and zone_in(f"UTC{hours[1] or '+'}{hours[2]}:{round(60 * float(f'0.{hours[3] or 0}')):02}")
    stated = replace(table.stated, zone=zone, label="instant", weather=VARIABLE_MAP, origin="measured")
    return replace(table.with_units(units), form=f"NSRDB in {table.form}", stated=stated)
