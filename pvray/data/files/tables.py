"""Find the tables in a sheet or a text: below titles of any length, under each other, or side by side."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Bools, Ints
from pvray.cells import limits
from pvray.cells.sheets import Sheet
from pvray.data.files.day_rows import unfolded
from pvray.data.files.sensor_rows import sensor_rows_table
from pvray.data.files.title_dates import with_title_dates
from pvray.data.parsing.header import SAMPLE_ROWS, find_header
from pvray.data.parsing.numbers import holds_numbers, matching
from pvray.data.parsing.questions import Question
from pvray.data.parsing.statements import label_in, label_in_title, unit_in_title, zone_in_title
from pvray.data.parsing.time_columns import TIME_WORD, time_columns
from pvray.data.raw_table import RawTable, Stated, fold
from pvray.errors import UserError
from pvray.experiment.source import TableLayout

_DATE = r"\d[-/.]\d\d?[-/.]\d"
_DAY = r"(?i)((\b|_)(date|datum|day|tag|fecha|jour|dia|día)|(^|[,;\t\"])data)(\b|_)|日付|日期|날짜|일자"
_NAMES_TIME = re.compile(rf"{_DAY}|year|hour|hora|heure|period|interval|czas|tijd|yyyy|hh:mm|时刻|時刻|время|дата")
_FEWEST_ROWS = 3
_LONGEST_TITLE = 1000
_LONGEST_HEADER = 20


@dataclass
class _HeaderBlock:
    """The lines from one header to the next."""

    first: int
    """The first line with a value."""
    stop: int
    header: str
    title: tuple[str, ...]


@dataclass
class _Pages:
    """Sections that continue one table."""

    sections: list[_HeaderBlock] = field(default_factory=list)
    stamps: set[str] = field(default_factory=set)

    @property
    def size(self) -> int:
        return sum(section.stop - section.first for section in self.sections)


def sheet_tables(name: str, sheet: Sheet) -> list[RawTable]:
    """Return the tables of readings. If nothing looks like one, return the largest, so that its fault can be named."""
    if by_sensor := sensor_rows_table(name, sheet):
        return [by_sensor]
    groups = _joined(name, sheet, _sections(sheet))
    largest = max(reversed(groups), key=lambda pages: pages.size, default=None)
    tables: list[RawTable] = []
    fallback: list[RawTable] = []
    stops = [0]
    for pages in groups:
        top = max(stop for stop in stops if stop <= pages.sections[0].first)
        if (pages is largest or pages.size >= _FEWEST_ROWS) and (table := _table(name, sheet, pages, top)):
            if len(groups) == 1 or holds_series(table):
                tables.append(_below(tables[0], table) if tables else table)
                stops += [section.stop for section in pages.sections]
            elif pages is largest:
                fallback = [table]
    return _numbered(tables or fallback, sheet.title)


def holds_series(table: RawTable) -> bool:
    """Tell a table of times and numbers from a title, a legend or a summary."""
    try:
        time = time_columns(table, TableLayout())
    except Question:
        time = ()
    except UserError:
        return False
    return any(name not in time and holds_numbers(table, name) for name in table.columns)


def side_by_side(table: RawTable) -> list[RawTable]:
    """Split a table at its empty columns, or where its first name recurs, if each part has times of its own."""
    names = list(table.columns)
    empty = {name for name in names if name.startswith("column ") and not matching(table.text(name, 200), ".").any()}
    parts: list[list[str]] = [[]]
    for name in names:
        if name in empty or (parts[-1] and _unnumbered(name) == _unnumbered(parts[-1][0])):
            parts.append([])
        parts[-1] += [name] * (name not in empty)
    parts = [part for part in parts if part]
    if len(parts) < 2 or any(len(set(map(_unnumbered, part))) < len(part) for part in parts):
        return [table]
    tables = [replace(table, columns={_unnumbered(n): table.columns[n] for n in part}, _groups={}) for part in parts]
    return _numbered(tables, table.title) if all(map(holds_series, tables)) else [table]


def _below(first: RawTable, table: RawTable) -> RawTable:
    """What the top of a file says of times holds for all its tables. A unit may hold for the first alone."""
    zone, label = table.stated.zone or first.stated.zone, table.stated.label or first.stated.label
    return replace(table, stated=replace(table.stated, zone=zone, label=label))


def _unnumbered(name: str) -> str:
    return re.sub(r" #\d+$", "", name)


def _numbered(tables: list[RawTable], title: str) -> list[RawTable]:
    if len(tables) == 1:
        return tables
    return [replace(table, title=f"{title} table {number}".strip()) for number, table in enumerate(tables, start=1)]


def _table(name: str, sheet: Sheet, pages: _Pages, top: int) -> RawTable | None:
    head, *more = pages.sections
    top = max(top, head.first - _LONGEST_TITLE)
    header = find_header(sheet.rows(top, min(head.stop, head.first + SAMPLE_ROWS)), head.first - top)
    if header is None:
        return None
    start = top + header.length
    blocks = [np.arange(start, head.stop), *(np.arange(page.first, page.stop) for page in more)]
    lines = np.concatenate(blocks)
    cells = sheet.columns(lines, len(header.names))
    title = header.title
    table = unfolded(
        RawTable(
            name,
            f"{sheet.form}, with data from {'line' if sheet.separator else 'row'} {start + 1}",
            header.columns(cells),
            np.arange(len(cells[0])),
            lines + 1,
            sheet.separator,
            sheet.title,
            header.notes,
            Stated(zone=zone_in_title(title), label=label_in_title(title), unit=unit_in_title(title)),
        )
    )
    if table.stated.time:
        return table
    # The lines may end in blank ones, which have no cells.
    lengths = np.diff(np.minimum(np.cumsum([0, *map(len, blocks)]), len(table.rows)))
    return with_title_dates(table, [title, *(page.title for page in more)], lengths)


def _sections(sheet: Sheet) -> Iterator[_HeaderBlock]:
    lines = sheet.lines
    valued = _valued(sheet)
    values = np.flatnonzero(valued)
    if not len(values):
        return
    others = np.flatnonzero(~valued)
    worded = others[matching(lines.take(others), r"\pL")]
    end = 1 + int(max(values[-1], others[matching(lines.take(others), r"\S")].max(initial=0)))
    if len(worded) and (quotes := sheet.counts('"')).sum() % 2 == 0:
        worded = worded[(np.cumsum(quotes) - quotes)[worded] % 2 == 0]
    gaps = np.unique(np.searchsorted(values, worded))
    headers = {0: -1} | {gap: line for gap in gaps[gaps < len(values)] if (line := _header(sheet, values, gap)) >= 0}
    top = 0
    for gap, following in pairwise([*headers, len(values)]):
        last = following - 1
        # What stands above the next header, and is unlike the rows before it, is the next table's title.
        while following < len(values) and last > gap and _unlike(lines, values[last], values[gap]):
            last -= 1
        stop = int(values[last]) + 1 if following < len(values) else end
        line = headers[gap]
        above = lines[max(top, line - _LONGEST_HEADER) : max(line, 0)].to_pylist()
        title = tuple(filter(None, (text.strip(" \t,;|") for text in above)))
        yield _HeaderBlock(
            int(values[gap]), stop, lines[line].as_py().strip("\ufeff \t,;|") if line >= 0 else "", title
        )
        top = stop


def _valued(sheet: Sheet) -> Bools:
    """Mark the lines that hold a number or a stamp."""
    mark = re.escape(sheet.separator or "\t")
    valued = matching(sheet.lines, rf"{_DATE}|\d:\d\d|(^|{mark})[\s\"'=]*[-+]?[.,]?\d[\d.,eE+ -]*[\s\"']*({mark}|$)")
    # The header of a row per day is made of numbers or times.
    wide = np.flatnonzero(sheet.counts(sheet.separator or "\t") >= 12)
    undated = wide[~matching(sheet.lines.take(wide), rf"{_DATE}|\d{{5}}|\d{{4}}年|\pL{{3}}[- ,]+\d+[- ,]+\d{{4}}")]
    headers = undated[matching(sheet.lines.take(undated), _DAY)]
    valued[headers] &= len(headers) > max(3, len(wide) // 20)
    return valued


def _header(sheet: Sheet, values: Ints, gap: int) -> int:
    """Return the line above `values[gap]` that names columns, or -1 if those lines only interrupt a table."""

    def filled(line: int) -> list[str]:
        return [cell for cell in sheet.rows(line, line + 1)[0] if cell.strip()]

    below = int(values[gap])
    start = max(int(values[gap - 1]) + 1 if gap else 0, below - _LONGEST_HEADER)
    rows = {line: cells for line in reversed(range(start, below)) if len(cells := filled(line)) > 1}
    for line, cells in rows.items():
        if any(TIME_WORD.search(fold(cell)) or _NAMES_TIME.search(cell) or label_in(cell) for cell in cells):
            return line
    width = len(filled(below))
    reshaped = not gap or len(filled(int(values[gap - 1]))) != width
    return next((line for line, cells in rows.items() if reshaped and len(cells) >= width), -1)


def _unlike(lines: pa.Array, line: int, first: int) -> bool:
    is_number, was_number = (bool(re.match(r"[\s\"'=]*\d", lines[int(at)].as_py())) for at in (line, first))
    return was_number and not is_number


def _joined(name: str, sheet: Sheet, sections: Iterator[_HeaderBlock]) -> list[_Pages]:
    """Sections with one header are one table, unless they give the same times again under another title."""
    tables: dict[str, list[_Pages]] = {}
    found: list[_Pages] = []
    listed = list(sections)
    for section in listed:
        stamps = _stamps(sheet, section) if len(listed) > 1 else set()
        kin = tables.setdefault(section.header, [])
        pages = next((pages for pages in kin if pages.sections[-1].title == section.title), None)
        pages = pages or next((pages for pages in kin if 2 * len(stamps & pages.stamps) <= len(stamps)), None)
        if pages is None:
            kin.append(pages := _Pages())
            found.append(pages)
            if len(found) > limits.MAX_TABLES:
                raise UserError(f"{name}: there are more tables than the limit of {limits.MAX_TABLES:,}. Split them.")
        pages.sections.append(section)
        pages.stamps |= stamps
    return found


def _stamps(sheet: Sheet, section: _HeaderBlock) -> set[str]:
    pattern = rf"(?P<at>\d*{_DATE}+(?:\D{{1,3}}\d+:\d\d)?)"
    found = pc.extract_regex(sheet.lines[section.first : section.stop], pattern)
    return set(pc.struct_field(found, "at").drop_null().to_pylist())
