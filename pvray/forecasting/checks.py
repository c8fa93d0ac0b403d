"""Checking the tables and times of a request, from Python or over HTTP. A refusal begins with the field at fault."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.errors import UserError, suggest
from pvray.experiment.source import CURTAILED
from pvray.experiment.task import Task
from pvray.features.schedule import issue_times, on_grid
from pvray.features.timeline import Readings, seconds
from pvray.site import Site
from pvray.values import format_duration, zone

_LARGEST = 1e12  # beyond any reading, and a logger's code for none


def moment(value: str | datetime) -> int:
    """Return a zone-aware time as seconds since 1970."""
    try:
        time = datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise UserError(f"{value!r} is not a time. Write it like 2024-06-01T10:00:00+02:00.") from None
    if time.tzinfo is None:
        raise UserError(f"The time {value} has no zone. Add Z for UTC, or an offset like +02:00.")
    if not 1970 < time.year < 2200:
        raise UserError(f"The time {value} is outside the years 1971 to 2199. Check it.")
    return int(time.timestamp())


def issue_time(value: str | datetime, task: Task, site: Site) -> int:
    """Like `moment`, but `now` is the task's last issue time, whose forecast the backtest vouches for.

    Before the day's issue of a next-day task it is the present, since yesterday's issue does not cover tomorrow.
    """
    if value != "now":
        return moment(value)
    now = datetime.now(zone(site.timezone))
    since = now - task.every if task.every else now.replace(hour=0, minute=0, second=0)
    due = issue_times(task, site, int(since.timestamp()) - 3600 * bool(task.every), int(now.timestamp()))
    return int(due[-1] if len(due) else now.timestamp())


def iso(seconds: int) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z"


def readings(table: pd.DataFrame | None, field: str, site: Site, names: Sequence[str]) -> Readings:
    """Take the DataFrame called `field`, which may have any of the columns in `names`."""
    if table is None or table.empty:
        return Readings(np.zeros(0, np.int64), {})
    table = table.set_index("time") if "time" in table else table
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.tz is None or table.index.hasnans:
        raise UserError(f"{field}: the index, or a `time` column, must hold zone-aware times. Use tz_localize.")
    issued_at = None
    if "issued_at" in names and "issued_at" in table:
        issued_at, table = _run_times(field, table["issued_at"]), table.drop(columns="issued_at")
    _check_names(field, map(str, table.columns), _with_curtailed(names))
    try:
        columns = {str(name): table[name].to_numpy(np.float64) for name in table.columns}
    except (TypeError, ValueError) as error:
        raise UserError(f"{field}: every column must hold numbers ({error}).") from None
    return checked_readings(field, Readings(seconds(table.index), columns, issued_at), site, names)


def checked_readings(field: str, given: Readings, site: Site, names: Sequence[str]) -> Readings:
    """Refuse times off the grid or repeated, and columns that are unknown or of another length."""
    time = given.time
    if (off := on_grid(site, time) != time).any():
        raise UserError(
            f"{field}.time: {_listed(time[off])} not on {site.id}'s grid of {format_duration(site.step)}. "
            "Resample first."
        )
    _check_names(field, given.columns, _with_curtailed(names))
    for name, values in given.columns.items():
        _check_length(f"{field}.{name}", len(values), time)
    if given.issued_at is not None:
        _check_length(f"{field}.issued_at", len(given.issued_at), time)
    elif (twice := np.diff(ordered := np.sort(time)) == 0).any():
        raise UserError(f"{field}.time: {_listed(np.unique(ordered[1:][twice]))} there more than once. Keep one row.")
    return given._replace(columns=_plausible(given.columns)) if len(time) else Readings(time, {})


def _with_curtailed(names: Sequence[str]) -> Sequence[str]:
    return (*names, CURTAILED) if "power_kw" in names else names


def _plausible(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    table = np.array(list(columns.values()))
    table[np.abs(table) > _LARGEST] = np.nan
    return dict(zip(columns, table.astype(np.float32, copy=False), strict=True))


def _run_times(field: str, column: pd.Series) -> Ints:
    try:
        times = pd.DatetimeIndex(column)
    except (TypeError, ValueError):
        times = None
    if times is None or times.tz is None or times.hasnans:
        raise UserError(f"{field}.issued_at: every row must hold a zone-aware time, all in one zone. Use tz_localize.")
    return seconds(times)


def _check_names(field: str, given: Iterable[str], names: Sequence[str]) -> None:
    if (name := next((name[:64] for name in given if name not in names), None)) is not None:
        advice = suggest(name, names) if names else f"It was trained without any, so leave {field} out."
        raise UserError(f"{field}.{name}: this run knows no such column. {advice}")


def _check_length(field: str, count: int, time: Ints) -> None:
    if count != len(time):
        advice = f"{_listed(time[count:])} left without one. Write null for a gap." if count < len(time) else ""
        raise UserError(f"{field}: there are {count} values for {len(time)} times. {advice}".rstrip())


def _listed(times: Ints) -> str:
    if len(times) > 3:
        return f"{len(times)} times from {iso(times[0])} to {iso(times[-1])} are"
    return f"{', '.join(map(iso, times))} {'is' if len(times) == 1 else 'are'}"
