"""Campbell Scientific's TOA5. Its four header rows are the logger, the names, the units and how each was processed."""

import re
from dataclasses import replace

from pvray.data.files.document import Document
from pvray.data.parsing.units import spelt_unit, unit_in
from pvray.data.raw_table import RawTable
from pvray.errors import UserError

_OVER_THE_INTERVAL = ("avg", "tot")
"""The logger stamps these with the time at which it stores them. `Smp` is a sample."""


def recognises(document: Document) -> bool:
    return bool(re.match(r"\W*TOA5\W", document.head))


def read(document: Document) -> list[RawTable]:
    header = document.sheets[0].rows(1, 4)
    if len(header) < 3 or not header[0]:
        raise UserError(f"{document.name}: this TOA5 file lacks some of its four header rows. Export it again.")
    names, units, processing = ([cell.strip() for cell in row] + [""] * len(header[0]) for row in header)
    table = document.tables()[0]
    columns = {}
    for at, (guessed, column) in enumerate(list(table.columns.items())[: len(header[0])]):
        unit = spelt_unit(units[at]) or unit_in(names[at])
        # Experiments may call a column what it is called in any other table.
        columns[names[at] or guessed] = replace(column, heading=(guessed,), below=(), unit=unit)
    means = sum(kind.lower() in _OVER_THE_INTERVAL for kind in processing)
    samples = sum(kind.lower() == "smp" for kind in processing)
    stated = replace(table.stated, time=(next(iter(columns)),), label="ending" if means and means >= samples else None)
    return [replace(table, form=f"TOA5 in {table.form}", columns=columns, stated=stated)]
