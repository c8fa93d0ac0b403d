"""Tell the rows of data from the titles, names and units above them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from pvray.cells.sheets import Rows
from pvray.data.parsing.stamps import looks_like_stamps
from pvray.data.parsing.units import spelt_unit, unit_in
from pvray.data.raw_table import Column

SAMPLE_ROWS = 200

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOT_A_NAME = re.compile(r"analog|counter|status|avg|smp|[dmy]{2,4}[-./][dmy]{2}[-./][dmy]{2,4}.*", re.IGNORECASE)
_REMARK_KEY = re.compile(r".*:|time ?zone|zeitzone|units?|einheit", re.IGNORECASE)


class Header(NamedTuple):
    length: int
    """The number of rows before the data."""
    names: list[str]
    headings: list[tuple[str, ...]]
    below: list[tuple[str, ...]]
    units: list[str | None]
    notes: dict[str, str]
    title: list[str]
    """The rows above the names, each as one text."""

    def columns(self, cells: Sequence[pa.Array]) -> dict[str, Column]:
        """Put the header on the cells. Where a name recurs, the second is `name #2`."""
        columns: dict[str, Column] = {}
        seen: Counter[str] = Counter()
        for name, values, heading, unit, below in zip(
            self.names, cells, self.headings, self.units, self.below, strict=True
        ):
            seen[name] += 1
            columns[name if seen[name] == 1 else f"{name} #{seen[name]}"] = Column(values, heading, unit, below)
        return columns


def data_rows(rows: Rows) -> tuple[bool, list[int]]:
    """Find the rows that have a stamp in the column richest in stamps, or failing that a number.

    The first result says which of the two it was.
    """
    cells = [(i, j, cell.strip()) for i, row in enumerate(rows) if len(row) > 1 for j, cell in enumerate(row[:64])]
    is_stamp = looks_like_stamps(pa.array([cell for _, _, cell in cells], pa.string()))
    stamps = [(i, j) for (i, j, _), found in zip(cells, is_stamp, strict=True) if found]
    numbers = [
        (i, j) for (i, j, cell), stamp in zip(cells, is_stamp, strict=True) if not stamp and _NUMBER.fullmatch(cell)
    ]
    dated = bool(stamps) and 4 * len({i for i, _ in stamps}) >= len({i for i, _ in numbers})
    if not (chosen := stamps if dated else numbers):
        return False, []
    column = Counter(j for _, j in chosen).most_common(1)[0][0]
    return dated, [i for i, j in chosen if j == column]


def find_header(rows: Rows, earliest: int) -> Header | None:
    """Read the top of a table whose data starts no sooner than the row `earliest`; None if no row holds data."""
    data = {earliest + i for i in data_rows(rows[earliest:])[1]}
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
    below = [tuple(row[j] for row in padded[naming + 1 :] if row[j]) for j in range(width)]
    spelt = (next(filter(None, (row[j] for row in padded[naming:])), f"column {j + 1}") for j in range(width))
    names = [" ".join(name.split()) for name in spelt]
    units = [
        next(filter(None, (spelt_unit(row[j]) for row in padded[naming:])), None) or unit_in(names[j])
        for j in range(width)
    ]
    notes = {
        key: value
        for keys, values in pairwise(above[:naming])
        if {"latitude", "Latitude"} & set(keys)
        for key, value in zip(keys, values, strict=False)
    }
    title = [" ".join(filter(None, row)) for row in above[:naming]]
    return Header(start, names, headings, below, units, notes, title)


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
        if candidates and _is_remark(above[i]):
            continue
        candidates.append(i)
        if above[i][0] and names(i) > 1 and not any(map(spelt_unit, above[i])):
            break
    return max(candidates, key=names, default=0)


def _is_remark(row: Sequence[str]) -> bool:
    """Tell a key and its value, like `Time zone, UTC` or `From, 2024-05-13`, from two names."""
    key, *values = filter(None, row)
    return len(values) == 1 and bool(_REMARK_KEY.fullmatch(key) or re.match(r"\d+[-/.]\d+[-/.]\d", values[0]))
