"""A table that comes from no file: a query's rows, or a DataFrame."""

import hashlib
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa

from pvray.cells import limits
from pvray.errors import UserError


@dataclass(frozen=True)
class MemoryTable:
    """Like a `File`, it is one version of its content, and so a key for caches."""

    name: str
    """For messages."""
    form: str
    digest: bytes
    rows: pa.Table = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, form: str, rows: pa.Table) -> "MemoryTable":
        limits.check_shape(name, rows.num_rows, rows.num_columns)
        if twice := [column for column in rows.column_names if rows.column_names.count(column) > 1]:
            raise UserError(f"{name}: two columns are called {twice[0]}. Give each a name of its own.")
        content = pa.BufferOutputStream()
        with pa.ipc.new_stream(content, rows.schema) as writer:
            writer.write_table(rows)
        return cls(name, form, hashlib.sha256(content.getvalue()).digest(), rows)

    def __str__(self) -> str:
        return self.name


def from_frame(plant: str, frame: pd.DataFrame | pd.Series) -> MemoryTable:
    """Take a plant's readings as they are in a notebook. The times may be the index or a column."""
    name = f"data[{plant!r}]"
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("power" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise UserError(f"{name} is a {type(frame).__name__}. Give a pandas DataFrame, or name a file under path.")
    if frame.empty:
        raise UserError(f"{name} has no rows or no columns. Give it a time and a power for each reading.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    columns = [plain_column(values) for _, values in frame.items()]
    return MemoryTable.of(name, "DataFrame", pa.table(columns, names=[str(column) for column in frame.columns]))


def plain_column(values: pd.Series | list[object]) -> pa.Array:
    """Values of mixed types become text, which is then read as a file's is."""
    try:
        cells = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None or value is pd.NA else str(value) for value in values], pa.string())
    if pa.types.is_decimal(cells.type) or pa.types.is_boolean(cells.type) or pa.types.is_null(cells.type):
        return cells.cast(pa.float64())
    return cells.cast(pa.string()) if pa.types.is_large_string(cells.type) else cells
