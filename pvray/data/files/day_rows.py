"""Unfold a table with a row per day and a column per time of day, or the other way round, into a row per reading."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pvray.arrays import Bools, Ints
from pvray.data.parsing.numbers import holds_numbers, matching
from pvray.data.parsing.stamps import looks_like_stamps
from pvray.data.parsing.statements import label_in
from pvray.data.parsing.time_columns import holds_bare_dates, holds_clocks, holds_stamps
from pvray.data.parsing.units import unit_in
from pvray.data.plant import Finding
from pvray.data.quality.own_totals import check_day_totals
from pvray.data.raw_table import Column, RawTable, as_text, fold
from pvray.site import IntervalLabel

_CLOCK, _VALUE = "time of day", "value"
_DAY_MINUTES = 1440
_FEWEST_TIMES = 12
_TIME = re.compile(r"(?:(?:1899|190\d)-\d\d-\d\d[T ])?(\d\d?)[:h](\d\d)(?::\d\d)?(?: ?([ap])\.?m\b)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,4}(?:[.,]\d+)?(?:e[-+]\d\d)?)(\D*)")
_TOTAL = re.compile(r"total|^sum|gesamt")
_SUMMARY = re.compile(r"total|sum|gesamt|max|min|peak|mean|average")
_NAMES_A_SERIES = re.compile(r"(id|nmi|mpan|number|no|code|customer|meter|site|plant|channel|system|inverter)$")


class _ClockColumns(NamedTuple):
    minutes: dict[str, int]
    """Each column's minute of the day."""
    label: IntervalLabel | None = None
    spare: list[str] | None = None
    """Where intervals are numbered, the columns for a day's 25th hour."""


def unfolded(table: RawTable) -> RawTable:
    """Any other table comes back as it is."""
    if len(table.columns) < 3 or not len(table.rows):
        return table
    return _from_day_rows(table) or _from_day_columns(table) or table


def _from_day_rows(table: RawTable) -> RawTable | None:
    if len(table.columns) <= _FEWEST_TIMES:
        return None
    minutes, label, spare = _times(list(table.columns))
    others = [name for name in table.columns if name not in minutes and name not in (spare or ())]
    if not minutes or any(holds_clocks(table, name) or fold(name) in ("hour", "hr", "he") for name in others):
        return None
    dates = [name for name in others if holds_stamps(table, name) or _holds_serials(table, name)]
    if not dates or not holds_bare_dates(table, dates[0]):
        return None
    findings: tuple[Finding, ...] = ()
    if spare is not None and (uneven := _uneven_days(table, list(minutes), spare)).any():
        message = "Days with 23 or 25 hours are left out, since exports differ in how they number their intervals."
        findings = (Finding(kind="skipped_hour", rows=int(uneven.sum()) * len(minutes), message=message),)
        table = table.only(~uneven)
    if totals := [name for name in others if _TOTAL.search(fold(name)) and holds_numbers(table, name)]:
        findings += tuple(check_day_totals(table, list(minutes), totals[0]))
    row, time, values = _stacked(table, list(minutes))
    clocks = pa.array(f"{minute // 60:02}:{minute % 60:02}" for minute in minutes.values())
    columns = _carried(table, others, dates[0], row)
    if unknown := [name for name in others if name not in columns and not _SUMMARY.search(fold(name))]:
        message = f"Left out, as they name no time of day: {', '.join(unknown[:8])}. If one should, correct its header."
        findings += (Finding(kind="choice", rows=0, message=message),)
    columns |= {_CLOCK: Column(clocks.take(time)), _VALUE: Column(values, unit=_unit(table, next(iter(minutes))))}
    stated = replace(table.stated, time=(dates[0], _CLOCK), label=label or table.stated.label, power=(_VALUE,))
    return _long(replace(table, stated=stated, findings=findings), "a row per day", columns, row)


def _from_day_columns(table: RawTable) -> RawTable | None:
    names = pa.array(table.columns)
    if (dated := matching(names, r"^\d.*\d.*\d") & ~matching(names, r"[1-9]\d?:\d\d")).sum() < 2:
        return None
    days = names.filter(dated & looks_like_stamps(names)).to_pylist()
    others = [name for name in table.columns if name not in days]
    clocks = [name for name in others if holds_clocks(table, name)]
    if len(days) < 2 or not clocks or any(holds_stamps(table, name) for name in others):
        return None
    row, day, values = _stacked(table, days)
    order = np.argsort(day, kind="stable")
    columns = _carried(table, others, clocks[0], row[order])
    columns |= {"day": Column(pa.array(days).take(day[order])), _VALUE: Column(values.take(order))}
    stated = replace(table.stated, time=("day", clocks[0]), power=(_VALUE,))
    return _long(replace(table, stated=stated), "a column per day", columns, row[order])


def _times(names: list[str]) -> _ClockColumns:
    clocks = {name: found for name in names if (found := _TIME.findall(name))}
    if len(clocks) >= _FEWEST_TIMES:
        minutes = [_minute(*found[0]) for found in clocks.values()]
        ranges = all(len(found) == 2 for found in clocks.values())
        times = _regular(list(clocks), minutes)
        return times._replace(label="beginning" if ranges else label_in(next(iter(clocks))) or times.label)
    families: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        if parts := _NUMBERED.fullmatch(fold(name)):
            families.setdefault((parts[1], parts[3]), {})[name] = parts[2].replace(",", ".")
    written = max(families.values(), key=len, default={})
    columns, numbers = list(written), np.array(list(written.values()), float)
    if len(numbers) < 24:
        return _ClockColumns({})
    if all(len(text) == 4 and text.isdigit() for text in written.values()) and numbers.max() > len(numbers):
        return _regular(columns, list((numbers // 100 * 60 + numbers % 100).astype(int)))
    if (np.diff(numbers) == 1).all() and numbers[0] in (0, 1):
        per_hour = next((n for n in (1, 2, 4, 6, 12) if len(numbers) in (24 * n, 25 * n)), 0)
        starts = dict(zip(columns, range(0, _DAY_MINUTES, 60 // per_hour), strict=False)) if per_hour else {}
        return _ClockColumns(starts, "beginning", columns[len(starts) :])
    return _regular(columns, list(np.round(numbers * 60).astype(int)))


def _minute(hour: str, minute: str, half: str) -> int:
    return 60 * (int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)) + int(minute)


def _regular(columns: list[str], minutes: list[int]) -> _ClockColumns:
    """A whole day tells its label: it runs from 00:00, or to 24:00."""
    minutes[-1] = minutes[-1] or _DAY_MINUTES
    steps = np.diff(minutes)
    if len(set(steps)) > 1 or not 0 < steps[0] <= 60 or minutes[-1] > _DAY_MINUTES:
        return _ClockColumns({})
    whole = len(minutes) * steps[0] == _DAY_MINUTES
    labels: dict[int, IntervalLabel] = {0: "beginning", steps[0]: "ending"}
    return _ClockColumns(dict(zip(columns, minutes, strict=True)), labels.get(minutes[0]) if whole else None)


def _uneven_days(table: RawTable, columns: list[str], spare: list[str]) -> Bools:
    filled = np.array([matching(table.text(name), r"\d") for name in columns])
    last_hour = len(columns) // 24
    short = filled[:-last_hour].all(axis=0) & ~filled[-last_hour:].any(axis=0)
    extra = np.array([matching(table.text(name), r"\d") for name in spare]).reshape(-1, len(table.rows)).any(axis=0)
    # An export may as well have zeros in the spare columns of every day.
    return np.asarray(short | (extra & (extra.mean() < 0.5)))


def _holds_serials(table: RawTable, column: str) -> bool:
    named = bool(re.search("dat|day|tag", fold(column)))
    return named and bool(np.mean(matching(table.text(column, 200), r"^[2-7]\d{4}$")) > 0.5)


def _stacked(table: RawTable, names: list[str]) -> tuple[Ints, Ints, pa.Array]:
    """Return the row, the column and the content of each cell that is not blank, row by row."""
    parts = [table.cells(name) for name in names]
    text = [as_text(part) for part in parts]
    filled = np.array([matching(part, ".") for part in text])
    typed = [pa.types.is_floating(part.type) or pa.types.is_integer(part.type) for part in parts]
    if any(typed) and not any(matching(part, r"\d").any() for part, t in zip(text, typed, strict=True) if not t):
        nulls = pa.nulls(len(table.rows), pa.float64())
        text = [part.cast(pa.float64(), safe=False) if t else nulls for part, t in zip(parts, typed, strict=True)]
    row, column = np.nonzero(filled.T)
    return row, column, pa.concat_arrays(text).take(column * len(table.rows) + row)


def _carried(table: RawTable, names: list[str], time: str, row: Ints) -> dict[str, Column]:
    """Keep what tells the rows apart, and leave out their totals."""
    kept = [n for n in names if n == time or _NAMES_A_SERIES.search(fold(n)) or not holds_numbers(table, n)]
    return {name: replace(table.columns[name], cells=table.cells(name).take(row)) for name in kept}


def _unit(table: RawTable, column: str) -> str | None:
    return table.columns[column].unit or next(filter(None, map(unit_in, table.columns[column].heading)), None)


def _long(table: RawTable, layout: str, columns: dict[str, Column], row: Ints) -> RawTable:
    lines = (table.rows + 1 if table.lines is None else table.lines[table.rows])[row]
    form = f"{table.form}, in {layout}"
    return replace(table, form=form, columns=columns, rows=np.arange(len(row)), lines=lines, _groups={})
