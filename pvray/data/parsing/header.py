"""Tell the rows of data from the titles, names and units above them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from pvray.data.parsing.stamps import looks_like_stamps
from pvray.data.parsing.units import spelt_unit, unit_in
from pvray.data.raw_table import Column

SAMPLE_ROWS = 200

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOT_A_NAME = re.compile(r"analog|counter|status|avg|smp|[dmy]{2,4}[-./][dmy]{2}[-./][dmy]{2,4}.*", re.IGNORECASE)

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    length: int
    """The number of rows before the data."""
    names: list[str]
    headings: list[tuple[str, ...]]
    units: list[str | None]
    notes: dict[str, str]

    def columns(self, cells: Sequence[pa.Array]) -> dict[str, Column]:
        """Put the header on the cells. Where a name recurs, the second is `name #2`."""
        columns: dict[str, Column] = {}
        seen: Counter[str] = Counter()
        for name, heading, unit, array in zip(self.names, self.headings, self.units, cells, strict=True):
            seen[name] += 1
            columns[name if seen[name] == 1 else f"{name} #{seen[name]}"] = Column(array, heading, unit)
        return columns


def data_rows(rows: Rows) -> tuple[bool, list[int]]:
    """Find the rows that have a stamp in the column richest in stamps, or failing that a number.

    The first result says which of the two it was.
    """
    cells = [(i, j, cell.strip()) for i, row in enumerate(rows) if len(row) > 1 for j, cell in enumerate(row[:64])]
    is_stamp = looks_like_stamps(pa.array([cell for _, _, cell in cells], pa.string()))
    stamps = [(i, j) for (i, j, _), found in zip(cells, is_stamp, strict=True) if found]
    numbers = [(i, j) for i, j, cell in cells if _NUMBER.fullmatch(cell)]
    dated = bool(stamps) and 4 * len({i for i, _ in stamps}) >= len({i for i, _ in numbers})
    if not (chosen := stamps if dated else numbers):
        return False, []
    column = Counter(j for _, j in chosen).most_common(1)[0][0]
    return dated, [i for i, j in chosen if j == column]


def find_header(rows: Rows) -> Header | None:
    """Read the top of a table, or return None if no row holds data."""
    data = set(data_rows(rows)[1])
    if not data:
        return None
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    # A date in a title stands alone, where rows of data follow each other.
    start = next((i for i, after in pairwise(filled) if {i, after} <= data), max(data))
    above = [[cell.strip() for cell in rows[i]] for i in filled if i < start]
    naming = _naming_row(above, max(len(rows[i]) for i in data))
    width = max(len(rows[start]), len(above[naming]) if above else 0)
    padded = [(row + [""] * width)[:width] for row in above] or [[""] * width]
    headings = [tuple(row[j] for row in padded if row[j]) for j in range(width)]
    spelt = (next(filter(None, (row[j] for row in padded[naming:])), f"column {j + 1}") for j in range(width))
    names = [" ".join(name.split()) for name in spelt]
    units = [
        next(filter(None, (spelt_unit(row[j]) for row in padded[naming:])), None) or unit_in(names[j])
        for j in range(width)
    ]
    notes = {
        key: value
        for keys, values in pairwise(above[:naming])
        if "latitude" in keys
        for key, value in zip(keys, values, strict=False)
    }
    return Header(start, names, headings, units, notes)


def _naming_row(above: Rows, width: int) -> int:
    """Choose the row with the most distinct names among those next to the data, the lowest if there is a tie."""

    def names(i: int) -> int:
        cells = set(above[i][:width]) - {""}
        return sum(not spelt_unit(cell) and not _NOT_A_NAME.fullmatch(cell) for cell in cells)

    candidates: list[int] = []
    for i in reversed(range(len(above))):
        # A row of another shape, above one that can serve, belongs to a title or to another table.
        if candidates and len(above[i]) != len(above[candidates[0]]) and any(map(names, candidates)):
            break
        candidates.append(i)
        if above[i][0] and names(i) > 1 and not any(map(spelt_unit, above[i])):
            break
    return max(candidates, key=names, default=0)
