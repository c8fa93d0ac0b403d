"""Open a file, and choose the table in it that a layout means."""

from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache

from pvray.cells.archives import GZIP, unpack
from pvray.cells.listing import PARQUET
from pvray.cells.workbooks import WORKBOOKS
from pvray.data.files.document import Document, parquet_table, typed_table
from pvray.data.files.formats import FORMATS
from pvray.data.files.locating import File, read_content
from pvray.data.files.table_cache import TableCache
from pvray.data.files.tables import holds_series, side_by_side
from pvray.data.memory_table import MemoryTable
from pvray.data.parsing import column_roles
from pvray.data.parsing.header import SAMPLE_ROWS
from pvray.data.parsing.questions import Question
from pvray.data.parsing.time_columns import holds_bare_dates, time_columns
from pvray.data.plant import Finding
from pvray.data.plant_tables import TableOrigin
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError, suggest
from pvray.experiment.source import Power, TableLayout

_PREVIEW_BYTES = 2**18
_CACHE = TableCache()


def all_tables(file: TableOrigin, layout: TableLayout) -> list[RawTable]:
    if isinstance(file, MemoryTable):
        return [_in_memory(file)]
    options = (layout.encoding, layout.sheet, layout.conventions.encoding if layout.conventions else None)

    def parse() -> list[RawTable]:
        document = Document(str(file), unpack(str(file), read_content(file)), *options)
        known = next((form for form in FORMATS if form.recognises(document)), None)
        return known.read(document) if known else document.tables()

    return _CACHE.get(file, options, parse)


def read_tables(file: TableOrigin, layout: TableLayout, power: Power | None = None) -> list[RawTable]:
    """Return the one table that is meant, or all that a pattern in `sheet` names."""
    whole = all_tables(file, layout)
    parts = [part for table in whole for part in side_by_side(table)]
    # Whoever names the column of times has said which it is, also where there is one for each value.
    pools = [whole, parts] if layout.time and not layout.sheet else [parts, whole]
    if len(parts) == 1 and not parts[0].title:
        return parts
    named = [found for pool in pools if (found := _named(pool, layout.sheet))]
    if not named:
        titles = [table.title for table in parts]
        raise UserError(f"{file}: there is no sheet {layout.sheet} with data. {suggest(str(layout.sheet), titles)}")
    if len(parts) == 1:
        return parts
    having = (found for pool in named if (found := [table for table in pool if _has_columns(table, layout, power)]))
    tables = next(having, None) or _none_has_columns(named[0], power)
    tests: list[Callable[[RawTable], bool]] = [holds_series, _within_days]
    if power and not power.column:
        tests += [lambda table: bool(table.stated.power), column_roles.names_power]
    for test in tests:
        tables = [table for table in tables if test(table)] or tables
    if layout.sheet and (len(tables) == 1 or "*" in layout.sheet):
        return tables
    if len(tables) > 1:
        titles = [table.title for table in tables]
        alike = len({tuple(table.columns) for table in tables}) == 1
        raise Question(
            f"{file}: several tables hold data. Set source.sheet to one of {', '.join(titles)}"
            + (', or to "*" for all.' if alike else f". {_contents(tables)}"),
            "sheet",
            titles + ["*"] * alike,
        )
    (table,) = tables
    if others := [other for other in parts if not other.title.startswith(table.title) and holds_series(other)]:
        message = f"Of several tables, {table.title} is read. Set source.sheet to choose another. {_contents(others)}"
        return [table.noting(Finding(kind="choice", rows=0, message=message))]
    return tables


def has_sheet(file: TableOrigin, layout: TableLayout) -> bool:
    tables = all_tables(file, layout)
    parts = [part for table in tables for part in side_by_side(table)]
    return any(table.form.endswith("JSON records") for table in tables) or bool(_named([*tables, *parts], layout.sheet))


def preview_table(file: TableOrigin, layout: TableLayout, power: Power | None = None) -> RawTable:
    """Read enough of a file to know its columns."""
    top = None
    if isinstance(file, File) and file.size > _PREVIEW_BYTES and not layout.sheet:
        top = _top(file, layout.encoding)
    if top and _has_columns(top, layout, power) and (not power or power.column or column_roles.names_power(top)):
        return top
    return read_tables(file, layout, power)[0]


@lru_cache(maxsize=2)
def _in_memory(table: MemoryTable) -> RawTable:
    """Plants that share one query also share the index of its rows."""
    return typed_table(table.name, table.form, table.rows)


@lru_cache(maxsize=64)
def _top(file: File, encoding: str | None) -> RawTable | None:
    """Return the first rows of a plain table, or None where only the whole file can tell."""
    start = read_content(file, _PREVIEW_BYTES)
    if start.startswith(PARQUET):
        filesystem, path = file.location.resolve()
        with filesystem.open_input_file(path) as stream:
            return parquet_table(str(file), stream, most=2000)
    if start.startswith((GZIP, *WORKBOOKS)) or start.count(b"\n") <= SAMPLE_ROWS or b"\0" in start:
        return None
    try:
        document = Document(str(file), start.rpartition(b"\n")[0], encoding, None)
        if document.is_json or document.is_markup or any(form.recognises(document) for form in FORMATS):
            return None
        table, *more = document.tables()
    except UserError:
        return None
    return None if more or table.guessed_encoding or len(side_by_side(table)) > 1 else table


def _named(tables: list[RawTable], wanted: str | None) -> list[RawTable]:
    if wanted is None:
        return tables
    patterns = [fold(text).replace("[", "[[]") for text in (wanted, f"{wanted} table *", f"table {wanted}")]
    found = ([table for table in tables if fnmatchcase(fold(table.title), pattern)] for pattern in patterns)
    return [table for table in tables if table.title == wanted] or next(filter(None, found), [])


def _has_columns(table: RawTable, layout: TableLayout, power: Power | None) -> bool:
    variables = (*layout.observed.values(), *layout.forecast.values())
    names = [*layout.time, *layout.where, *filter(None, [layout.issued_at]), *(each.column for each in variables)]
    names += layout.power_forecasts.values()
    return all(map(table.has, names)) and (power is None or column_roles.has_power(table, power))


def _none_has_columns(tables: list[RawTable], power: Power | None) -> list[RawTable]:
    """A misspelt power column is the fault, and not the choice among tables."""
    if power and not any(column_roles.has_power(table, power) for table in tables):
        columns = {name: column for table in tables for name, column in table.columns.items()}
        column_roles.power_columns(replace(tables[0], columns=columns), power, TableLayout())
    return tables


def _within_days(table: RawTable) -> bool:
    """Tell readings from a summary by the day or the month."""
    try:
        time = time_columns(table, TableLayout())
    except UserError:
        return True
    return len(time) > 1 or not holds_bare_dates(table, time[0])


def _contents(tables: list[RawTable]) -> str:
    listed = (f"{table.title} has {', '.join(list(table.columns)[:6])}" for table in tables[:8])
    return "; ".join(listed) + "."
