"""Find the columns that say when a row was."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.parsing.questions import Question
from pvray.data.parsing.stamps import count_stamps, looks_like_stamps
from pvray.data.parsing.statements import label_in, zone_in
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError, suggest
from pvray.experiment.source import TableLayout

TIME_WORD = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|^(ts|dt|t)$|(start|end)_?at|时间|時間|日時|일시")

_HOUR = re.compile(r"hour(ending|beginning)?|hr|he|hb|stunde|heure|hora|ora|uur|time|(uhr)?zeit|시간")
_MONTH = r"^(20\d\d[-/][01]\d|[01]?\d[-/.]20\d\d|\pL{3,9}[- .]+20\d\d)$"
_PARTS = ("year|yyyy|yr|jahr", "month|mo|monat", "day|dy|dd|tag", "hour|hr|hh|stunde", "minute|mi|mn")
_OF_A_RUN = re.compile(r"issue|run|init|forecast|reference|creat|updat|publish")


def time_columns(table: RawTable, layout: TableLayout) -> tuple[str, ...]:
    if layout.time:
        return tuple(table.find(name, "source.time") for name in layout.time)
    if table.stated.time:
        return table.stated.time
    if (
        layout.conventions
        and layout.conventions.time
        and all(name in table.columns for name in layout.conventions.time)
    ):
        return layout.conventions.time
    issued = layout.issued_at and table.find(layout.issued_at, "source.issued_at")
    names = [name for name in _searched(table) if name != issued]
    if dated := [name for name in names if holds_stamps(table, name)]:
        date = _one_of(table, dated, names)
        return (date, *_time_of_day(table, date, names))
    parts = [next((name for name in names if re.fullmatch(part, fold(name))), "") for part in _PARTS]
    if all(parts[:4]):
        return tuple(filter(None, parts))
    counted = [name for name in names if TIME_WORD.search(fold(name)) or label_in(name)]
    counted = [name for name in counted if _counts_time(table, name, layout)]
    if counted := counted or [name for name in names[:1] if _counts_time(table, name, layout)]:
        date = _one_of(table, counted, names)
        return (date, *_time_of_day(table, date, names))
    if any(matching(table.text(name, 20), _MONTH).mean() > 0.8 for name in names[:3] if len(table.rows)):
        raise UserError(f"{table.name}: the readings are a month apart. Export them for every hour or more often.")
    if clocks := [name for name in names if holds_clocks(table, name)]:
        raise UserError(
            f"{table.name}: the column {clocks[0]} has times of day, but no column or title gives them one date. "
            "Add a column of dates, or put the date in the file's name, like 2024-06-15.csv."
        )
    raise UserError(f"{table.name}: found no column of dates and times. Set source.time. {suggest('', table.columns)}")


def holds_stamps(table: RawTable, column: str) -> bool:
    kind = table.columns[column].cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return True
    text = table.text(column, 100)
    return bool(2 * looks_like_stamps(text).sum() > matching(text, r"\d").sum())


def holds_bare_dates(table: RawTable, column: str) -> bool:
    """Tell whether a column of stamps has no time of day."""
    return not matching(table.text(column, 200), r"[1-9]\d?:\d\d|:[1-5]0|:\d[1-9]|\d{9}|^\d{5}[.,]\d*[1-9]").any()


def holds_clocks(table: RawTable, column: str) -> bool:
    return bool(np.mean(matching(table.text(column, 200), r"^\d\d?:\d\d")) > 0.4)


def _searched(table: RawTable) -> list[str]:
    """Leave out what lists in JSON records became, unless that is all there is."""
    return [name for name, column in table.columns.items() if not column.listed][:64] or list(table.columns)[:64]


def _counts_time(table: RawTable, column: str, layout: TableLayout) -> bool:
    return holds_numbers(table, column) and count_stamps(read_numbers(table, column, layout.decimal).values) is not None


def _one_of(table: RawTable, dated: list[str], names: list[str]) -> str:
    """Choose among columns of stamps where they say the same: an interval's two ends, or one time in two zones."""
    if len(dated) > 1:
        dated = [name for name in dated if matching(pc.unique(table.text(name, 200)), r"\d").sum() > 1] or dated
    if len(dated) > 1 and not any(_OF_A_RUN.search(fold(name)) and not label_in(name) for name in dated):
        dated = [name for name in dated if not holds_bare_dates(table, name)] or dated
        dated = _without_ends(table, dated)
        in_utc = [name for name in dated if (zone := zone_in(table.caption(name))) and zone.name == "UTC"]
        if len(in_utc) == 1 and all(name in in_utc or zone_in(name) or "local" in fold(name) for name in dated):
            dated = in_utc
    if len(dated) > 1:
        raise Question(
            f"{table.name}: several columns hold times ({', '.join(dated)}). Set source.time to that of the values, "
            "and source.issued_at if another says when a weather forecast was issued.",
            "time",
            [(name, *_clocks(table, name, names)[:1]) for name in dated],
        )
    return dated[0]


def _without_ends(table: RawTable, columns: list[str]) -> list[str]:
    labels = {name: label_in(table.caption(name)) for name in columns}
    if "ending" in labels.values() and "beginning" in labels.values():
        return [name for name in columns if labels[name] == "beginning"]
    return columns


def _clocks(table: RawTable, date: str, names: list[str]) -> list[str]:
    if not holds_bare_dates(table, date):
        return []
    clocks = [name for name in names if name != date and holds_clocks(table, name)]
    clocks = [name for name in clocks if not re.search("duration|length|dauer", fold(name))]
    return _without_ends(table, clocks or [name for name in names if name != date and _HOUR.fullmatch(fold(name))])


def _time_of_day(table: RawTable, date: str, names: list[str]) -> list[str]:
    """Find the column that completes one of bare dates."""
    if len(clocks := _clocks(table, date, names)) > 1:
        raise Question(
            f"{table.name}: several columns hold a time of day. Set source.time, like [{date}, {clocks[0]}].",
            "time",
            [(date, clock) for clock in clocks],
        )
    return clocks + [name for name in names if clocks and fold(name) == "minute"]
