"""Solar-Log's files of a day, `minYYMMDD.js` and `minYYMMDD.csv`, which other loggers write too.

A row has a block for each device. An inverter's starts with its AC power in W; what follows depends on its strings.
"""

import re
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pyarrow as pa

from pvray.cells import limits
from pvray.data.files.document import Document
from pvray.data.plant import Finding
from pvray.data.raw_table import Column, RawTable, Stated
from pvray.errors import UserError

_SCRIPT = re.compile(r"(?m)^\s*m\[mi\+\+\]\s*=\s*[\"']")
_CSV = re.compile(r"(?im)^\W*date\W+time\W+inv\W+pac\W")
_FEWEST_VALUES = 4
"""Of an inverter: AC power, DC power, the day's energy and DC voltage. A meter has only the first and third."""


def recognises(document: Document) -> bool:
    return bool(_SCRIPT.search(document.head) or _CSV.search(document.head))


def read(document: Document) -> list[RawTable]:
    return [_script(document)] if _SCRIPT.search(document.head) else list(map(_csv, document.tables()))


def _script(document: Document) -> RawTable:
    found = {
        number: re.split("[\"']", line[opening.end() :])
        for number, line in enumerate((document.text or document.head).split("\n"), start=1)
        if (opening := _SCRIPT.match(line))
    }
    # A row without its closing quote was being written when the file was fetched.
    rows = {number: parts[0].split("|") for number, parts in found.items() if len(parts) > 1}
    limits.check_shape(document.name, len(rows), width := max(map(len, rows.values()), default=0))
    if width < 2:
        raise UserError(f"{document.name}: this Solar-Log file has no readings. Export another day.")
    stamps, *blocks = zip_longest(*rows.values(), fillvalue="")
    columns = {"time": Column(pa.array(stamps))}
    inverters = []
    for number, block in enumerate(blocks, start=1):
        columns[name := f"Pac {number}"] = Column(pa.array(cell.partition(";")[0] for cell in block), unit="W")
        inverters += [name] * (max(cell.count(";") for cell in block) + 1 >= _FEWEST_VALUES)
    stated = _stated(Stated(time=("time",)), inverters or list(columns)[1:], len(blocks))
    return RawTable(document.name, "Solar-Log", columns, np.arange(len(rows)), np.array(list(rows)), "|", stated=stated)


def _csv(table: RawTable) -> RawTable:
    power = [name for name in table.columns if re.fullmatch(r"(?i)pac( #\d+)?", name)]
    table = table.with_units(dict.fromkeys(power, "W"))
    return replace(table, form=f"Solar-Log in {table.form}", stated=_stated(table.stated, power, len(power)))


def _stated(stated: Stated, inverters: list[str], devices: int) -> Stated:
    message = (
        f"Of {devices} devices, {' + '.join(inverters)} are taken for the plant's inverters. "
        "If one is a meter, a battery or a sensor, set source.power.column to the others."
    )
    about = Finding(kind="choice", rows=0, message=message) if devices > 1 else None
    return replace(stated, date_order="dmy", power=tuple(inverters), about_power=about)
