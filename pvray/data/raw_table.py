"""A file as named columns of cells that have not been interpreted yet."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Bools, Ints
from pvray.data.plant import Finding
from pvray.errors import UserError, suggest
from pvray.experiment.source import DateOrder
from pvray.site import IntervalLabel


@dataclass(frozen=True)
class Column:
    cells: pa.Array
    heading: tuple[str, ...] = ()
    """Every header cell above the column. Each can serve as its name."""
    unit: str | None = None
    below: tuple[str, ...] = ()
    """The header cells under its name."""
    listed: bool = False
    """Whether it is an item of a list within a JSON record, such as one string of an inverter."""
    shared: bool = False
    """Whether JSON gives it once for a group of rows, as it does a day's total."""


class StatedZone(NamedTuple):
    name: str
    written: str
    """What names it in the file."""
    loose: bool = False
    """Whether people also write this for a clock with daylight saving, as they do CET."""


@dataclass(frozen=True)
class Stated:
    """What a file's title says about its rows, or the specification of its format."""

    time: tuple[str, ...] = ()
    zone: StatedZone | None = None
    label: IntervalLabel | None = None
    date_order: DateOrder | None = None
    power: tuple[str, ...] = ()
    """The columns whose sum is the plant's output."""
    about_power: Finding | None = None
    """What to tell a user who leaves it at those."""
    unit: str | None = None
    counter: bool | None = None
    weather: Mapping[str, str] | None = None
    """In a format for weather, pvray's names for its columns."""
    ending: tuple[str, ...] = ()
    """Columns of weather that are means up to their stamp, among others that are instants."""
    origin: Literal["measured", "forecast"] | None = None
    """Of the weather. What a satellite or a reanalysis gives after the fact counts as measured."""


@dataclass(frozen=True)
class RawTable:
    name: str
    form: str
    """How the file was read, in words."""
    columns: dict[str, Column]
    rows: Ints
    """The rows that are selected."""
    lines: Ints | None = None
    """Where each row is in the file, if not one after the other from 1."""
    separator: str | None = None
    title: str = ""
    """What `sheet` calls it. The only table of a text has none."""
    notes: dict[str, str] = field(default_factory=dict)
    """Keys and values outside the rows, such as Open-Meteo's `utc_offset_seconds`."""
    stated: Stated = Stated()
    findings: tuple[Finding, ...] = ()
    guessed_encoding: str | None = None
    _groups: dict[str, dict[str, Ints]] = field(default_factory=dict, repr=False)

    def cells(self, column: str, most: int | None = None) -> pa.Array:
        """Return a column's selected cells, or `most` of them taken evenly."""
        cells = self.columns[column].cells
        rows = self.rows if most is None else self.rows[:: max(1, len(self.rows) // most) | 1]
        return cells if len(rows) == len(cells) else cells.take(rows)

    def text(self, column: str, most: int | None = None) -> pa.Array:
        return as_text(self.cells(column, most))

    def place(self, row: int) -> str:
        """Say where a selected row is in the file."""
        number = self.rows[row] + 1 if self.lines is None else self.lines[self.rows[row]]
        return f"{'line' if self.separator else 'row'} {number}"

    def caption(self, column: str) -> str:
        return " ".join((column, *self.columns[column].below))

    def has(self, wanted: str) -> bool:
        return bool(self._called(wanted))

    def find(self, wanted: str, key: str) -> str:
        """Return the column that the user means, whatever its case and spacing, with or without its unit."""
        names = self._called(wanted)
        if len(names) == 1:
            return names[0]
        problem = f"{len(names)} columns are called {wanted}" if names else f"there is no column {wanted}"
        hint = f" If these look garbled, the file is not {self.guessed_encoding}: set source.encoding."
        raise UserError(
            f"{self.name}: {problem}. Correct {key}. {suggest(wanted, names or self.columns)}"
            + (hint if self.guessed_encoding else "")
        )

    def _called(self, wanted: str) -> list[str]:
        if wanted in self.columns:
            return [wanted]
        # A terminal that lacks a letter shows its escape, and that is what gets pasted back.
        wanted = fold(re.sub(r"\\(u[0-9a-f]{4}|x[0-9a-f]{2})", lambda found: chr(int(found[1][1:], 16)), wanted))
        return [name for name in self.columns if fold(name) == wanted] or [
            name
            for name, column in self.columns.items()
            if wanted in map(fold, (*column.heading, name.partition("(")[0], name.partition("[")[0]))
        ]

    def noting(self, *findings: Finding) -> "RawTable":
        return replace(self, findings=(*self.findings, *findings))

    def with_units(self, units: Mapping[str, str | None]) -> "RawTable":
        columns = {name: replace(column, unit=units.get(name) or column.unit) for name, column in self.columns.items()}
        return replace(self, columns=columns)

    def only(self, keep: Bools) -> "RawTable":
        return replace(self, rows=self.rows[keep])

    def groups(self, column: str) -> dict[str, "RawTable"]:
        """Split the selected rows by a column's values."""
        parts = {value: self.having(column, (value,)) for value in pc.unique(self.text(column)).to_pylist() if value}
        return dict(sorted(parts.items()))

    def having(self, column: str, values: tuple[str, ...]) -> "RawTable":
        """Select the rows in which a column has one of the values."""
        # All selections share this index, so that a fleet in one file is scanned once and not once per plant.
        if column not in self._groups:
            coded = self.columns[column].cells.dictionary_encode(null_encoding="encode")
            labels = as_text(coded.dictionary).to_pylist()
            index: dict[str, Ints] = {}
            codes = pd.Series(coded.indices.to_numpy())
            for code, rows in codes.groupby(codes).indices.items():
                index[labels[code]] = np.union1d(index[labels[code]], rows) if labels[code] in index else rows
            self._groups[column] = index
        index = self._groups[column]
        rows = np.unique(np.concatenate([index.get(value.strip(), self.rows[:0]) for value in values] or [self.rows]))
        everything = len(self.rows) == len(self.columns[column].cells)
        return replace(self, rows=rows if everything else np.intersect1d(rows, self.rows, assume_unique=True))


def as_text(cells: pa.Array) -> pa.Array:
    """Return cells as trimmed strings, with the empty string for no value."""
    return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), ""))


def fold(name: str) -> str:
    """Reduce a name to what tells it from others."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
