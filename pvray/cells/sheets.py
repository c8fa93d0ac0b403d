"""Delimited text and a workbook's sheet, as rows of cells that are read alike."""

import csv
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from datetime import date, time, timedelta
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pvray.arrays import Ints
from pvray.cells import limits
from pvray.errors import UserError

Rows = Sequence[Sequence[str]]

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FEW_LINES = 20
_SAMPLE_LINES = 100
_LONGEST_LINE = 2**18


class Sheet(ABC):
    form: str
    """What it is, in words."""
    title: str = ""
    separator: str | None = None
    """None in a workbook."""

    @property
    @abstractmethod
    def lines(self) -> pa.Array:
        """Each row as one text, for searching all of them at once. A workbook's cells are joined by tabs."""

    @abstractmethod
    def rows(self, start: int, stop: int) -> list[list[str]]:
        """Return one row for each of these lines."""

    @abstractmethod
    def columns(self, lines: Ints, width: int) -> list[pa.Array]:
        """Return the cells of the given lines, column by column."""

    def counts(self, mark: str) -> Ints:
        """Count an ASCII character in each line. Arrow's own count takes several times as long."""
        lines = self.lines.cast(pa.large_string())
        _, offsets, text = lines.buffers()
        bounds = np.frombuffer(offsets, np.int64)[lines.offset :][: len(lines) + 1]
        return np.diff(np.searchsorted(np.flatnonzero(np.frombuffer(text, np.uint8) == ord(mark)), bounds))


class TextSheet(Sheet):
    def __init__(self, name: str, text: str, encoding: str, merit: Callable[[Rows], tuple[int, int]]) -> None:
        """Split by the separator whose rows have the most `merit`, or by spaces if none has any."""
        self._name = name
        self._lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
        self._mark = self._separator(text, merit)
        self.separator = self._mark
        self.form = f"{encoding} text separated by {_SEPARATORS[self._mark]}"

    @property
    def lines(self) -> pa.Array:
        return self._lines

    def rows(self, start: int, stop: int) -> list[list[str]]:
        rows: list[list[str]] = []
        for row in self._split("\n".join(self._lines[start:stop].to_pylist()) + "\n", self._mark):
            rows += [row, *([] for cell in row for _ in range(cell.count("\n")))]
        return rows

    def columns(self, lines: Ints, width: int) -> list[pa.Array]:
        limits.check_shape(self._name, len(lines), width)
        chosen = pa.LargeListArray.from_arrays([0, len(lines)], self._lines.take(lines))
        body = pc.binary_join(chosen, pa.scalar("\n", pa.large_string()))[0].as_py() + "\n"
        return self._even_rows(body, width) or self._ragged_rows(body, width, lines)

    def _separator(self, text: str, merit: Callable[[Rows], tuple[int, int]]) -> str:
        if (declared := re.match(r'"?sep=(.)', text, re.IGNORECASE)) and declared[1] in _SEPARATORS:
            return declared[1]
        # The top alone may be all title.
        end = max(_SAMPLE_LINES, len(self._lines) - _SAMPLE_LINES)
        lines = self._lines[:_SAMPLE_LINES].to_pylist() + self._lines[end:].to_pylist()
        limits.check_shape(self._name, 1, 1 + max(line.count(mark) for line in lines for mark in "\t;|,"))
        sample = "\n".join(line[:_LONGEST_LINE] for line in lines)
        marks = [mark for mark in "\t;|," if mark in sample + ","]
        # With no rival to outscore, any merit will do, and a few rows show it.
        if marks == [","] and any(merit(list(self._split(sample, ","))[-_FEW_LINES:])):
            return ","
        merits = {mark: merit(list(self._split(sample, mark))) for mark in marks}
        best = max(merits, key=lambda mark: merits[mark])
        return best if any(merits[best]) else " "

    def _split(self, text: str, separator: str) -> Iterator[list[str]]:
        try:
            yield from csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            message = f"{self._name}: cannot be split into cells ({error}). Look for a quote that never closes."
            raise UserError(message) from None

    def _even_rows(self, body: str, width: int) -> list[pa.Array] | None:
        """Split quickly, which works when every row has the header's width."""
        if self._mark == " " or f'{self._mark} "' in body or body.count('"') % 2:
            return None
        names = [str(j) for j in range(width)]
        try:
            table = arrow_csv.read_csv(
                io.BytesIO(body.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
                arrow_csv.ParseOptions(delimiter=self._mark, ignore_empty_lines=False, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        return [column.combine_chunks() for column in table.columns]

    def _ragged_rows(self, body: str, width: int, lines: Ints) -> list[pa.Array]:
        rows = [[""] * width]
        for line, row in zip(np.asarray(lines) + 1, self._split(body, self._mark), strict=False):
            if any(cell.count("\n") > 10 for cell in row):
                raise UserError(f"{self._name}: a quote on line {line} never closes. Remove it.")
            if any(map(str.strip, row[width:])) and re.search(r"\d", row[0]):
                raise UserError(
                    f"{self._name}: line {line} has {len(row)} cells where the header has {width}. "
                    "Put quotes round values that contain the separator."
                )
            rows.append(row[:width])
        return [pa.array(cells[1:], pa.string()) for cells in zip_longest(*rows, fillvalue="")]


class TypedSheet(Sheet):
    """A sheet whose cells may be numbers, dates and times as well as text."""

    def __init__(self, title: str, cells: list[list[Any]]) -> None:
        self.title, self._cells = title, cells
        self.form = f"sheet {title} of a workbook"

    @cached_property
    def lines(self) -> pa.Array:
        return pa.array(("\t".join(map(spelt, row)) for row in self._cells), pa.large_string())

    def rows(self, start: int, stop: int) -> list[list[str]]:
        return [list(map(spelt, row)) for row in self._cells[start:stop]]

    def columns(self, lines: Ints, width: int) -> list[pa.Array]:
        rows = [[""] * width, *(self._cells[line][:width] for line in lines)]
        return [as_array(cells[1:]) for cells in zip_longest(*rows, fillvalue="")]


def as_array(cells: Sequence[Any]) -> pa.Array:
    """Keep a column of typed numbers as numbers, so that no decimal mark has to be worked out for it."""
    numeric = [type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells]
    others = {spelt(cell) for cell, number in zip(cells, numeric, strict=True) if not number}
    if any(numeric) and not any(re.search(r"\d", other) for other in others):
        return pa.array([float(cell) if number else None for cell, number in zip(cells, numeric, strict=True)])
    return pa.array(map(spelt, cells), pa.string())


def spelt(cell: Any) -> str:
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="replace").decode()
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell).removesuffix(".0")
