"""When forecasts are issued and which stamps each covers. Times are seconds since 1970."""

from datetime import datetime, time, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from pvray.arrays import Ints
from pvray.errors import UserError
from pvray.experiment.task import Task
from pvray.site import Site
from pvray.values import format_duration, zone

DAY = 86400


class Issues(NamedTuple):
    issued_at: Ints
    origin: Ints
    """The stamp of the last measurement that has arrived at the issue time."""
    first: Ints
    """The stamp of the first target."""
    length: Ints
    """The number of targets, which differs on days of 23 and 25 hours."""


def issue_times(task: Task, site: Site, start: int, end: int) -> Ints:
    """List the scheduled issue times from `start` to `end`, both included."""
    clock = zone(site.timezone)
    if task.every is not None:
        every = round(task.every.total_seconds())
        midnight = -min(_utc_offsets(site.timezone))  # standard time, so that the spacing never changes
        return np.arange(start + (midnight - start) % every, end + 1, every)
    assert task.issue_at is not None
    first = datetime.fromtimestamp(start, clock).date()
    days = (first + timedelta(days=count) for count in range((end - start) // DAY + 2))
    times = np.array([datetime.combine(day, task.issue_at, clock).timestamp() for day in days], dtype=np.int64)
    return times[(times >= start) & (times <= end)]


def plan_issues(task: Task, site: Site, issued_at: Ints) -> Issues:
    """Find the targets of forecasts issued at any times, scheduled or not."""
    step = site.step_seconds
    origin = on_grid(site, issued_at - site.seconds_to_arrive)
    if task.horizon is not None:
        first = on_grid(site, issued_at - site.seconds_to_complete) + step
        return Issues(issued_at, origin, first, np.full(len(origin), most_steps(task, site)))
    clock = zone(site.timezone)
    today = [datetime.fromtimestamp(moment, clock).date() for moment in issued_at.tolist()]
    midnights = [
        [datetime.combine(day + timedelta(days), time(), clock).timestamp() for days in (1, 2)] for day in today
    ]
    # An interval labelled by its end belongs to the day that its stamp closes.
    before = np.array(midnights, dtype=np.int64).reshape(-1, 2) - (site.interval_label != "ending")
    first, beyond = on_grid(site, before).T + step
    return Issues(issued_at, origin, first, (beyond - first) // step)


def most_steps(task: Task, site: Site) -> int:
    """Return the number of targets in the longest forecast."""
    if task.horizon is None:
        offsets = _utc_offsets(site.timezone)
        return -(-(DAY + max(offsets) - min(offsets)) // site.step_seconds)
    if task.horizon % site.step:
        raise UserError(
            f"task.horizon: {format_duration(task.horizon)} is not a whole number of {site.id}'s steps of "
            f"{format_duration(site.step)}. Change it, or set task.resolution."
        )
    return task.horizon // site.step


def reach(task: Task) -> int:
    """Return the most seconds by which a target can lie after its issue time."""
    return round(task.horizon.total_seconds()) if task.horizon else 2 * DAY + 2 * 3600


def on_grid(site: Site, seconds: Ints) -> Ints:
    """Round down to the plant's stamps."""
    return seconds - (seconds - site.phase_seconds) % site.step_seconds


@cache
def _utc_offsets(timezone: str) -> tuple[int, ...]:
    """Sample the zone's offsets, with years far enough apart to catch daylight saving that was since abolished."""
    clock = zone(timezone)
    moments = (datetime(year, month, 1, tzinfo=clock) for year in (2010, 2018, 2026) for month in (1, 7))
    return tuple(round((moment.utcoffset() or timedelta()).total_seconds()) for moment in moments)
