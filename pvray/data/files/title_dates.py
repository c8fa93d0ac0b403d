"""Give rows that have only a time of day the date that their title has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Ints
from pvray.data.parsing.numbers import matching
from pvray.data.parsing.stamps import looks_like_stamps
from pvray.data.parsing.time_columns import holds_clocks, holds_stamps
from pvray.data.plant import Finding
from pvray.data.raw_table import Column, RawTable

_COLUMN = "date in the title"
_DATE = re.compile(
    r"(?<![\d.])(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d|\.\d)"
    r"|\d\d?\.?[ -](?:de )?[^\W\d_]{3,10}\.?[ -](?:de )?\d{4}"
    r"|[^\W\d_]{3,10}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}"
    r"|\d{4} ?[年년] ?\d\d? ?[月월] ?\d\d? ?[日일])"
)
_DATE_IN_A_NAME = re.compile(r"(?<!\d)(20\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?!\d)")
_OF_SOMETHING_ELSE = re.compile(
    r"(?i)export|creat|generated|print|download|erstellt|install|commission|inbetrieb|version|firmware"
)
_UNTIL_MIDNIGHT = re.compile(r"\W+0?0:00(:00)?\W*$")


def with_title_dates(table: RawTable, titles: Sequence[Sequence[str]], lengths: Ints) -> RawTable:
    """Add a column of dates to a table that lacks one. Any other table comes back as it is.

    Each of the `titles` heads as many rows as `lengths` says. Where there is only one and it has no date, the name of
    the sheet or of the file may have it.
    """
    names = list(table.columns)[:8]
    clocks = [name for name in names if holds_clocks(table, name)]
    if not clocks or any(_holds_dates(table, name) for name in names) or lengths.sum() != len(table.rows):
        return table
    dates = [_only_date(title) for title in titles]
    if dates == [None]:
        dates = [_only_date([table.title]) or _date_in_name(table.name)]
        message = "Neither the rows nor a title have a date, so that in the name of the sheet or file is taken."
        dated = table.noting(Finding(kind="choice", rows=0, message=message))
    else:
        dated = table
    if not all(dates):
        return table
    days = pa.array(dates).take(np.repeat(np.arange(len(dates)), lengths))
    clock = replace(table.columns[clocks[0]], cells=_ending_at_24(table.text(clocks[0]), lengths))
    columns = {_COLUMN: Column(days), **table.columns, clocks[0]: clock}
    return replace(dated, columns=columns, stated=replace(table.stated, time=(_COLUMN, clocks[0])))


def _holds_dates(table: RawTable, column: str) -> bool:
    """Dates may also be serial numbers, or stand in a column for each of their parts."""
    if holds_stamps(table, column):
        return True
    return bool(re.search(r"(?i)\b(dat(e|um)|day|tag|year|jahr)$", column)) and not holds_clocks(table, column)


def _only_date(title: Sequence[str]) -> str | None:
    dates = {date for line in title if not _OF_SOMETHING_ELSE.search(line) for date in _dates_in(line)}
    return dates.pop() if len(dates) == 1 else None


def _dates_in(line: str) -> list[str]:
    found = [match for match in _DATE.finditer(line) if looks_like_stamps(pa.array([match[0]]))[0]]
    if len(found) == 2 and _UNTIL_MIDNIGHT.match(line, found[1].end()):
        found.pop()  # a day's period may be given as ending at the next day's 00:00
    return [match[0] for match in found]


def _date_in_name(path: str) -> str | None:
    dates = set(_DATE_IN_A_NAME.findall(PurePosixPath(path).name))
    return "-".join(dates.pop()) if len(dates) == 1 else None


def _ending_at_24(clocks: pa.Array, lengths: Ints) -> pa.Array:
    """A 00:00 that follows the day's last hour is the midnight that ends it."""
    follows_23 = np.append(False, matching(clocks, r"^23:")[:-1])
    follows_23[np.cumsum(lengths)[:-1]] = False
    return pc.if_else(follows_23 & matching(clocks, r"^0?0:00(:00)?$"), "24:00", clocks)
