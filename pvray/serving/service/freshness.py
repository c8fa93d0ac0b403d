"""When a plant's measurements, weather and forecast count as stale. Forecasts and the status say it alike."""

from typing import NamedTuple

import numpy as np

from pvray.experiment.task import Task
from pvray.features.schedule import DAY, issue_times, on_grid
from pvray.features.silence import SILENT_DAYLIGHT_SECONDS
from pvray.forecasting.checks import iso
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, sky

_WEATHER_SECONDS = 26 * 3600  # a run a day, and some slack
_OVERDUE_SECONDS = 600


class IssueTimes(NamedTuple):
    previous: int
    current: int
    """The last one that was due."""
    next: int


def issues_around(task: Task, site: Site, now: int) -> IssueTimes:
    cycle = round(task.every.total_seconds()) if task.every else DAY + 7200
    times = issue_times(task, site, now - 2 * cycle, now + cycle)
    at = int(np.searchsorted(times, now, side="right"))
    return IssueTimes(*times[at - 2 : at + 1].tolist())


def stale_measurements(site: Site, newest: int | None, now: int) -> str | None:
    """Only daylight counts, since many loggers are silent at night. Neither does a planned outage."""
    if newest is None:
        return "There are no measurements yet. Check the plant's files, or post them to /v1/observations."
    expected = int(on_grid(site, np.array([now - site.seconds_to_arrive]))[0])
    if (count := min(expected - newest, 7 * DAY) // site.step_seconds) <= 0:
        return None
    elevation = sky(site, expected - (count - 1) * site.step_seconds, count).elevation
    is_running = site.available_share(expected - site.step_seconds * np.arange(count)[::-1]) > 0
    if ((elevation > DAYLIGHT_ELEVATION) & is_running).sum() * site.step_seconds <= SILENT_DAYLIGHT_SECONDS:
        return None
    return f"The measurements are stale: the last is from {iso(newest)}. Check the logger and its export."


def stale_weather(newest_run: int | None, now: int) -> str | None:
    if newest_run is None:
        return "There is no weather forecast yet. Check the weather's files or provider, or post it."
    if now - newest_run <= _WEATHER_SECONDS:
        return None
    return f"The weather is stale: its newest run is from {iso(newest_run)}. Check its files or provider."


def overdue(task: Task, site: Site, latest: int | None, now: int) -> str | None:
    due = issues_around(task, site, now - _OVERDUE_SECONDS).current
    if latest is not None and latest >= due:
        return None
    return f"The forecast of {iso(due)} has not been issued. The server's log says why."
