"""A file as named columns of cells that have not been interpreted yet."""

import unicodedata
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Bools, Ints
from pvray.errors import UserError, suggest


@dataclass(frozen=True)
class Column:
    cells: pa.Array
    heading: tuple[str, ...] = ()
    """Every header cell above the column. Each can serve as its name."""
    unit: str | None = None


@dataclass(frozen=True)
class RawTable:
    name: str
    form: str
    """How the file was read, in words."""
    columns: dict[str, Column]
    rows: Ints
    """The rows that are selected."""
    first_line: int = 1
    separator: str | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """What the file says outside its rows, such as Open-Meteo's `utc_offset_seconds`."""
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
        return f"{'line' if self.separator else 'row'} {self.first_line + int(self.rows[row])}"

    def find(self, wanted: str, key: str) -> str:
        """Return the column that the user means, whatever its case and spacing, with or without its unit."""
        if wanted in self.columns:
            return wanted
        names = [name for name in self.columns if fold(name) == fold(wanted)] or [
            name
            for name, column in self.columns.items()
            if fold(wanted) in map(fold, (*column.heading, name.partition("(")[0], name.partition("[")[0]))
        ]
        if len(names) == 1:
            return names[0]
        problem = f"{len(names)} columns are called {wanted}" if names else f"there is no column {wanted}"
        hint = f" If these look garbled, the file is not {self.guessed_encoding}: set source.encoding."
        raise UserError(
            f"{self.name}: {problem}. Correct {key}. {suggest(wanted, names or self.columns)}"
            + (hint if self.guessed_encoding else "")
        )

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
