"""One plant's screened measurements and features, a row per step. Ingest and serving both build it here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pvray.arrays import Bools, Floats, Ints
from pvray.data.quality.screening import Screened, memory, screen, screen_weather
from pvray.data.site.size_changes import SizeRecord
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.task import Task
from pvray.features.available_power import estimated_targets
from pvray.features.columns import Columns, prefixed, stack
from pvray.features.layout import STALE_SECONDS, history_steps, margin_steps
from pvray.features.recent import daily_features, recent_features
from pvray.features.schedule import on_grid, reach
from pvray.features.solar import solar_features
from pvray.features.weather import weather_features
from pvray.site import Site
from pvray.sky import Sky, is_night, sky


class Readings(NamedTuple):
    """Columns of values at stamps on the plant's grid, in seconds since 1970 and in any order."""

    time: Ints
    columns: Mapping[str, Floats]
    issued_at: Ints | None = None
    """For weather forecasts that come in runs."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Readings":
        """Take a table with a zone-aware time index."""
        columns = {str(name): table[name].to_numpy(np.float32) for name in table.columns if name != "issued_at"}
        return cls(seconds(table.index), columns, seconds(table["issued_at"]) if "issued_at" in table else None)

    def where(self, keep: Bools | Ints) -> "Readings":
        columns = {name: values[keep] for name, values in self.columns.items()}
        return Readings(self.time[keep], columns, None if self.issued_at is None else self.issued_at[keep])

    def as_of(self, moment: int | Ints) -> "Readings":
        """Keep the newest run that had been issued at `moment`, for each time."""
        if self.issued_at is None:
            return self
        order = np.flatnonzero(self.issued_at <= moment)
        order = order[np.lexsort((self.issued_at[order], self.time[order]))]
        newest = np.diff(self.time[order], append=-1) != 0
        return self.where(order[newest])._replace(issued_at=None)

    def newest(self, time: Ints, moment: Ints) -> Ints:
        """Find the row of the newest run for each `time` that had been issued at its `moment`; -1 where none had."""
        assert self.issued_at is not None
        issues = np.unique(self.issued_at)
        keys = self.time * (len(issues) + 1) + np.searchsorted(issues, self.issued_at, side="right")
        order = np.argsort(keys, kind="stable")
        wanted = time * (len(issues) + 1) + np.searchsorted(issues, moment, side="right")
        rows = np.append(order, -1)[np.searchsorted(keys[order], wanted, side="right") - 1]
        return np.where(np.append(self.time, 0)[rows] == time, rows, -1)

    def on(self, start: int, step: int, count: int) -> Columns:
        """Lay the values out on `count` stamps from `start`, with NaN between them."""
        rows = (self.time - start) // step
        inside = np.flatnonzero((rows >= 0) & (rows < count))
        grid, row = np.full((len(self.columns), count), np.nan, dtype=np.float32), rows[inside]
        for column, values in zip(grid, self.columns.values(), strict=True):
            column[row] = values[inside]
        return dict(zip(self.columns, grid, strict=True))


@dataclass(frozen=True)
class Timeline:
    """Columns are named `group.feature`, beside `truth`, `typical`, `night` and `flags`.

    `truth` is per unit of the site's capacity. The inputs are per unit of the plant's size at their own time,
    which starts from `Site.unit_kw`.
    """

    site: Site
    start: int
    columns: Mapping[str, NDArray[Any]]
    runs: Readings | None = None
    """The weather forecasts where they have issue times, in time order. `future.*` then has each time's last run."""
    sizes: SizeRecord = field(default_factory=SizeRecord)
    """Changes of size that nobody stated. The columns ignore them, since each is known only from some time."""

    def __len__(self) -> int:
        return len(self.columns["truth"])

    @property
    def time(self) -> Ints:
        return self.start + np.arange(len(self)) * self.site.step_seconds

    def group(self, prefix: str) -> Columns:
        return {name.removeprefix(prefix): values for name, values in self.columns.items() if name.startswith(prefix)}

    def part(self, first: int, end: int) -> "Timeline":
        """Keep the rows from `first` to before `end`."""
        columns = {name: values[first:end] for name, values in self.columns.items()}
        return replace(self, start=self.start + first * self.site.step_seconds, columns=columns)

    def resized(self, size: Floats) -> "Timeline":
        """Divide the inputs of power by `size` [time], and sum them up anew."""
        past, delay = self.group("past.") | {"power": self.columns["past.power"] / size}, self.group("delay.")
        solar_geometry = sky(self.site, self.start, len(self))
        summaries = _summaries(self.site, solar_geometry, past, delay, self.group("future."), range(len(self)))
        return replace(self, columns={**self.columns, "past.power": past["power"], **summaries})


def seconds(times: Any) -> Ints:
    """Convert zone-aware pandas times to seconds since 1970."""
    return pd.DatetimeIndex(times).as_unit("s").asi8


def stamps(times: Ints) -> pd.DatetimeIndex:
    """Convert seconds since 1970 to UTC times."""
    return pd.DatetimeIndex(np.asarray(times).astype("datetime64[s]"), tz="UTC").as_unit("ns")


def span_needed(site: Site, task: Task, cleaning: Cleaning, first_issue: int, last_issue: int) -> tuple[int, int]:
    """Return the first and last stamp that forecasts issued in this span can depend on."""
    step = site.step_seconds
    back = (history_steps(step) + 2) * step + round(memory(cleaning).total_seconds())
    back += site.latency_seconds + STALE_SECONDS * site.rules.starts_at_last_measurement
    back += max(round(task.history.total_seconds()) - history_steps(step) * step, 0) if task.history else 0
    ahead = reach(task) + (margin_steps(step) + 1) * step
    start, end = on_grid(site, np.array([first_issue - back, last_issue + ahead]))
    return int(start), int(end)


def build_timeline(
    site: Site,
    measured: Readings,
    weather: Readings,
    span: tuple[int, int],
    cleaning: Cleaning,
    issued_at: Ints | None = None,
) -> tuple[Timeline, Screened]:
    """Screen the measurements and compute every feature from the first stamp of `span` to its last.

    Given the only issue times at which windows will be opened, it leaves out the summaries that they cannot read.
    """
    start, step = span[0], site.step_seconds
    count = (span[1] - start) // step + 1
    solar_geometry = sky(site, start, count)
    names = ("power_kw", *sorted(set(measured.columns) - {"power_kw"}))
    time, values = start + np.arange(count) * step, stack(measured.on(start, step, count), names, count, "F")
    screened = screen(site, values, names, solar_geometry, cleaning, time)

    past = dict(zip(("power", *names[1:]), screened.inputs.T.astype(np.float32), strict=True))
    past["power"] = past["power"] / (np.float32(site.unit_kw) * site.stated_size(time))
    delay = dict(zip(past, screened.delay.T, strict=True))
    future = forecast_features(site, solar_geometry, weather.as_of(weather.time).on(start, step, count))
    origins = range(count) if issued_at is None else _possible_origins(site, time, issued_at)
    columns: dict[str, NDArray[Any]] = {
        "truth": (screened.truth / site.capacity_kw).astype(np.float32),
        "typical": screened.typical,
        "night": is_night(site, solar_geometry.elevation),
        "flags": screened.flags,
        **prefixed("past.", past),
        **prefixed("delay.", delay),
        **prefixed("solar.", solar_features(solar_geometry)),
        **prefixed("future.", future),
        **_summaries(site, solar_geometry, past, delay, future, origins),
    }
    if site.throttled_until is not None:
        columns |= estimated_targets(site, time, columns)
    runs = None if weather.issued_at is None else weather.where(np.argsort(weather.time, kind="stable"))
    return Timeline(site, start, columns, runs), screened


def _possible_origins(site: Site, time: Ints, issued_at: Ints) -> range:
    """Return the rows that can hold the last measurement of a forecast."""
    due = on_grid(site, issued_at - site.seconds_to_arrive)
    return range(*np.searchsorted(time, [due.min() - STALE_SECONDS, due.max() + 1]))


def _summaries(
    site: Site, solar_geometry: Sky, past: Columns, delay: Columns, future: Columns, origins: range
) -> Columns:
    # Summaries are read at the issue time, so they leave out fills that wait for a later value.
    prompt = {name: np.where(delay[name] > 0, np.nan, values) for name, values in past.items()}
    power, step = prompt.pop("power"), site.step_seconds
    daily, observed = daily_features(step, power, future, origins), weather_features(site, solar_geometry, prompt)
    recent = recent_features(step, power, solar_geometry.clear_poa / 1000, daily, observed, future, origins)
    return prefixed("recent.", recent) | prefixed("daily.", daily)


def forecast_features(site: Site, solar_geometry: Sky, weather: Columns) -> Columns:
    names = tuple(weather)
    valid = screen_weather(stack(weather, names, len(solar_geometry.elevation), "F"), names)
    features = weather_features(site, solar_geometry, dict(zip(names, valid.T, strict=True)))
    return {name: values.astype(np.float32, copy=False) for name, values in features.items()}
