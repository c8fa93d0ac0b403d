"""One plant's screened measurements and features, a row per step. Ingest and serving both build it here."""

from collections.abc import Hashable, Mapping, Sequence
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
from pvray.features.columns import Columns, prefixed
from pvray.features.layout import STALE_SECONDS, history_steps, margin_steps
from pvray.features.recent import daily_features, recent_features
from pvray.features.schedule import on_grid, reach
from pvray.features.solar import solar_features
from pvray.features.weather import weather_features
from pvray.site import Site, Sites, any_of, kind_of, of_each
from pvray.sky import Sky, is_night, sky

_PLANTS_AT_ONCE = 16  # more would no longer fit in the processor's cache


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
        keep = np.flatnonzero(keep) if keep.dtype == bool else keep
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
        found = np.flatnonzero((rows >= 0) & (rows < count))
        inside, row = _sliced(found), _sliced(rows[found])
        grid = np.full((len(self.columns), count), np.nan, dtype=np.float32)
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


def _sliced(positions: Ints) -> Ints | slice:
    """Positions that follow each other are faster to copy as a slice."""
    if len(positions) and (positions[1:] - positions[:-1] == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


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
    start, end = on_grid(site, np.array([first_issue - back, last_issue + ahead])).tolist()
    return start, end


class TimelineInputs(NamedTuple):
    """What one plant's timeline is built from."""

    site: Site
    measured: Readings
    weather: Readings
    span: tuple[int, int]
    """Its first and last stamp."""
    issued_at: Ints | None = None
    """The only issue times at which windows will be opened. The summaries that they cannot read are left out."""


class _TimelineShape(NamedTuple):
    """What timelines must share to be built as one set of arrays."""

    kind: Hashable
    length: int
    origins: range
    measured: tuple[str, ...]
    forecast: tuple[str, ...]

    @classmethod
    def of(cls, inputs: TimelineInputs) -> "_TimelineShape":
        site, (start, end) = inputs.site, inputs.span
        count = (end - start) // site.step_seconds + 1
        origins = range(count) if inputs.issued_at is None else _possible_origins(site, start, count, inputs.issued_at)
        measured = ("power_kw", *sorted(set(inputs.measured.columns) - {"power_kw"}))
        return cls(kind_of(site), count, origins, measured, tuple(inputs.weather.columns))


def build_timeline(
    site: Site,
    measured: Readings,
    weather: Readings,
    span: tuple[int, int],
    cleaning: Cleaning,
    issued_at: Ints | None = None,
) -> tuple[Timeline, Screened]:
    """Screen the measurements and compute every feature of one plant. The arguments are those of `TimelineInputs`."""
    inputs = TimelineInputs(site, measured, weather, span, issued_at)
    columns, screened = _columns([inputs], _TimelineShape.of(inputs), cleaning)
    return _timeline(inputs, columns), screened


def build_timelines(batch: Sequence[TimelineInputs], cleaning: Cleaning) -> list[Timeline]:
    """Give each plant what `build_timeline` would, to the bit. Those of one shape are computed as [plant, time]."""
    alike: dict[_TimelineShape, list[int]] = {}
    for position, inputs in enumerate(batch):
        alike.setdefault(_TimelineShape.of(inputs), []).append(position)
    timelines = {}
    for shape, positions in alike.items():
        for first in range(0, len(positions), _PLANTS_AT_ONCE):
            some = positions[first : first + _PLANTS_AT_ONCE]
            columns, _ = _columns([batch[position] for position in some], shape, cleaning)
            for row, position in enumerate(some):
                own = {name: values[row] for name, values in columns.items()} if len(some) > 1 else columns
                timelines[position] = _timeline(batch[position], own)
    return [timelines[position] for position in range(len(batch))]


def _timeline(inputs: TimelineInputs, columns: Mapping[str, NDArray[Any]]) -> Timeline:
    weather = inputs.weather
    runs = None if weather.issued_at is None else weather.where(np.argsort(weather.time, kind="stable"))
    return Timeline(inputs.site, inputs.span[0], columns, runs)


def _columns(
    batch: Sequence[TimelineInputs], shape: _TimelineShape, cleaning: Cleaning
) -> tuple[dict[str, NDArray[Any]], Screened]:
    """Return arrays of [time] for one plant, and of [plant, time] for several."""
    site, count = batch[0].site, shape.length
    sites, step = tuple(each.site for each in batch) if len(batch) > 1 else site, site.step_seconds

    def together(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return np.array(arrays) if len(batch) > 1 else arrays[0]

    def on_the_grid(readings: Sequence[Readings], names: Sequence[str]) -> Columns:
        grids = [own.on(each.span[0], step, count) for own, each in zip(readings, batch, strict=True)]
        gaps = np.full(count, np.nan, np.float32)
        return {name: together([grid.get(name, gaps) for grid in grids]) for name in names}

    solar_geometry = Sky(*map(together, zip(*(sky(each.site, each.span[0], count) for each in batch), strict=True)))
    time = np.add.outer(together([np.array(each.span[0]) for each in batch]), np.arange(count) * step)
    measured = on_the_grid([each.measured for each in batch], shape.measured)
    screened = screen(sites, _side_by_side(measured), shape.measured, solar_geometry, cleaning, time)

    names = ("power", *shape.measured[1:])
    past, delay = _apart(screened.inputs, names), _apart(screened.delay, names)
    unit_kw = np.asarray(of_each(sites, lambda site: site.unit_kw), np.float32)
    capacity_kw = np.asarray(of_each(sites, lambda site: site.capacity_kw), np.float32)
    past["power"] = past["power"] / (unit_kw * site.stated_size(time))
    weather = on_the_grid([each.weather.as_of(each.weather.time) for each in batch], shape.forecast)
    future = forecast_features(sites, solar_geometry, weather)
    columns: dict[str, NDArray[Any]] = {
        "truth": screened.truth / capacity_kw,
        "typical": screened.typical,
        "night": is_night(site, solar_geometry.elevation),
        "flags": screened.flags,
        **prefixed("past.", past),
        **prefixed("delay.", delay),
        **prefixed("solar.", solar_features(solar_geometry)),
        **prefixed("future.", future),
        **_summaries(sites, solar_geometry, past, delay, future, shape.origins),
    }
    if site.throttled_until is not None:
        columns |= estimated_targets(site, time, columns)
    return columns, screened


def _side_by_side(columns: Columns) -> Floats:
    """[..., column], in which each column lies in one piece."""
    table = np.array(list(columns.values()), np.float32)
    return table.transpose(*range(1, table.ndim), 0)


def _apart(table: NDArray[Any], names: Sequence[str]) -> Columns:
    return {name: table[..., column] for column, name in enumerate(names)}


def _possible_origins(site: Site, start: int, count: int, issued_at: Ints) -> range:
    """Return the rows that can hold the last measurement of a forecast."""
    due = on_grid(site, issued_at - site.seconds_to_arrive).tolist()
    first, end = (-((start - time) // site.step_seconds) for time in (min(due) - STALE_SECONDS, max(due) + 1))
    return range(min(max(first, 0), count), min(max(end, 0), count))


def _summaries(
    sites: Sites, solar_geometry: Sky, past: Columns, delay: Columns, future: Columns, origins: range
) -> Columns:
    # Summaries are read at the issue time, so they leave out fills that wait for a later value.
    prompt = {name: np.where(delay[name] > 0, np.nan, values) for name, values in past.items()}
    power, step = prompt.pop("power"), any_of(sites).step_seconds
    daily, observed = daily_features(step, power, future, origins), weather_features(sites, solar_geometry, prompt)
    recent = recent_features(step, power, solar_geometry.clear_poa / 1000, daily, observed, future, origins)
    return prefixed("recent.", recent) | prefixed("daily.", daily)


def forecast_features(sites: Sites, solar_geometry: Sky, weather: Columns) -> Columns:
    if not (names := tuple(weather)):
        return {}
    features = weather_features(sites, solar_geometry, _apart(screen_weather(_side_by_side(weather), names), names))
    return {name: values.astype(np.float32, copy=False) for name, values in features.items()}
