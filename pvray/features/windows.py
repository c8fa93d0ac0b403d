"""What every model takes: forecasts to be made, as positions in flat arrays that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pvray.arrays import Bools, Floats, Ints
from pvray.data.quality.faults import IRRADIANCES
from pvray.experiment.task import Task
from pvray.features.columns import stack
from pvray.features.layout import MAX_LOOKBACK, Layout, margin_steps
from pvray.features.recent import daily_names, recent_names
from pvray.features.schedule import Issues, plan_issues
from pvray.features.solar import SITE, SOLAR, site_features
from pvray.features.timeline import Timeline, forecast_features
from pvray.features.weather import weather_names
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, Sky, sky

_INDEX = np.dtype(
    [(name, np.int64) for name in ("plant", "issued_at", "first_time", "length", "origin", "first", "weather")]
)


class Flat(NamedTuple):
    """Arrays of [time] or [time, feature], with the plants end to end."""

    truth: Floats
    typical: Bools
    night: Bools
    past: Floats
    delay: Ints
    solar: Floats
    recent: Floats
    daily: Floats
    weather: Floats
    """Longer than the others where forecasts come in runs: each window then has rows of its own."""
    site: Floats
    """[plant, feature]"""


def past_names(layout: Layout) -> tuple[str, ...]:
    return ("power", *layout.observed, "clear_power")


def static_names(layout: Layout) -> tuple[str, ...]:
    recent = (*recent_names(layout), *(f"observed.{layout.observed[at]}" for at in _latest(layout)))
    return (*SITE, *(f"recent.{name}" for name in recent if layout.recent_power))


def _latest(layout: Layout) -> list[int]:
    """Pick the observed variables whose last value is a feature: those that do not mainly tell the hour or season."""
    return [at for at, name in enumerate(layout.observed) if name not in (*IRRADIANCES, "temp_air", "pressure")]


@dataclass(frozen=True)
class Windows:
    """Inputs are float32, with NaN for what is missing or not yet known; power is per unit of capacity.

    Indexing selects windows and copies no data. `past`, `static`, `weather` and `daily` gather only what is
    known at each window's issue time.
    """

    layout: Layout
    sites: tuple[Site, ...]
    flat: Flat
    index: NDArray[Any]
    """A record per window: its plant's position in `sites`, its times, and its rows in `flat`."""
    derived: dict[str, Floats] = field(default_factory=dict)
    """Costly results with a first axis of windows, kept by `derive`."""

    @classmethod
    def of(cls, timeline: Timeline, layout: Layout, task: Task, issued_at: Ints) -> "Windows":
        """Open a window at each issue time. The timeline must cover `span_needed` for them."""
        site, columns, count = timeline.site, timeline.columns, len(timeline)
        issues = plan_issues(task, site, issued_at)
        index = np.zeros(len(issued_at), _INDEX)
        index["issued_at"], index["first_time"], index["length"] = issued_at, issues.first, issues.length
        index["origin"] = (issues.origin - timeline.start) // layout.step_seconds
        index["first"] = index["weather"] = (issues.first - timeline.start) // layout.step_seconds

        def group(prefix: str, names: Sequence[str]) -> Floats:
            return stack(columns, (f"{prefix}.{name}" for name in names), count)

        weather = group("future", weather_names(layout.forecast))
        if timeline.runs is not None and len(index):
            weather, index["weather"] = _newest_runs(timeline, layout, issues)
        measured = past_names(layout)[:-1]
        flat = Flat(
            truth=columns["truth"],
            typical=columns["typical"],
            night=columns["night"],
            past=stack(columns, [*(f"past.{name}" for name in measured), "solar.clear_power"], count),
            delay=np.nan_to_num(group("delay", past_names(layout))).astype(np.int16),
            solar=group("solar", SOLAR),
            recent=group("recent", recent_names(layout)),
            daily=group("daily", daily_names(layout)),
            weather=weather,
            site=site_features(site)[None],
        )
        return cls(layout, (site,), flat, index)

    @classmethod
    def none(cls, layout: Layout) -> "Windows":
        """Return a set without windows, whose gathers still have the right widths."""
        past, flags = np.zeros((1, len(past_names(layout))), np.float32), np.zeros(1, bool)
        names = (SOLAR, recent_names(layout), daily_names(layout), weather_names(layout.forecast), SITE)
        tables = (np.zeros((1, len(columns)), np.float32) for columns in names)
        return cls(
            layout, (), Flat(past[:, 0], flags, flags, past, past.astype(np.int16), *tables), np.zeros(0, _INDEX)
        )

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """Put the windows of several plants, or of several requests, into one set."""
        if len(parts) == 1:
            return parts[0]
        indices, plants, rows, weather_rows = [], 0, 0, 0
        for part in parts:
            index = part.index.copy()
            for name, shift in (("plant", plants), ("origin", rows), ("first", rows), ("weather", weather_rows)):
                index[name] += shift
            indices.append(index)
            plants, rows = plants + len(part.sites), rows + len(part.flat.truth)
            weather_rows += len(part.flat.weather)
        flat = Flat(*(np.concatenate(arrays) for arrays in zip(*(part.flat for part in parts), strict=True)))
        shared = [name for name in parts[0].derived if all(name in part.derived for part in parts)]
        derived = {name: np.concatenate([part.derived[name] for part in parts]) for name in shared}
        sites = tuple(site for part in parts for site in part.sites)
        return cls(parts[0].layout, sites, flat, np.concatenate(indices), derived)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Bools | Ints | slice) -> "Windows":
        return replace(self, index=self.index[which], derived={k: v[which] for k, v in self.derived.items()})

    def derive(self, name: str, compute: Callable[["Windows"], Floats]) -> Floats:
        """Return `compute(self)`, computed once. Selections made afterwards inherit their share."""
        if name not in self.derived:
            self.derived[name] = compute(self)
        return self.derived[name]

    @property
    def plant(self) -> Ints:
        """[window], the plant's position in `sites`."""
        return self.index["plant"]

    @property
    def issued_at(self) -> Ints:
        return self.index["issued_at"]

    def by_plant(self) -> dict[str, Ints]:
        """Return the positions of each plant's windows."""
        groups: dict[str, list[Ints]] = {}
        for plant in np.unique(self.plant):
            groups.setdefault(self.sites[plant].id, []).append(np.flatnonzero(self.plant == plant))
        return {plant: np.concatenate(positions) for plant, positions in groups.items()}

    def per_site(self, read: Callable[[Site], float]) -> Floats:
        """[window, 1], a property of each window's plant."""
        return np.array([read(site) for site in self.sites])[self.plant, None]

    def past(self, lookback: int) -> Floats:
        """[window, lookback, past_names], ending with the last complete measurement."""
        if lookback > MAX_LOOKBACK:
            raise ValueError(f"a lookback of {lookback} steps is over the limit of {MAX_LOOKBACK}")
        age = np.arange(lookback - 1, -1, -1)
        rows = self.index["origin"][:, None] - age
        past = self.flat.past.take(rows, axis=0)
        if self.layout.recent_power:
            past[self.flat.delay.take(rows, axis=0) > age[:, None]] = np.nan
        else:
            past[..., :-1] = np.nan
        return past

    def static(self) -> Floats:
        """[window, static_names]"""
        site = self.flat.site[self.plant]
        if not self.layout.recent_power:
            return site
        return np.concatenate(
            [site, self.flat.recent[self.index["origin"]], self.past(1)[:, 0, 1:][:, _latest(self.layout)]], axis=-1
        )

    def weather(self, before: int = 0, after: int = 0) -> Floats:
        """[window, before + step + after, weather_names]. It reaches a day back, and `margin_steps` on."""
        steps = np.arange(-before, self.layout.steps + after)
        weather = self.flat.weather.take(self.index["weather"][:, None] + steps, axis=0)
        weather[steps >= self.index["length"][:, None] + margin_steps(self.layout.step_seconds)] = np.nan
        return weather

    def lacks_weather(self) -> Bools:
        """[window, step], the targets without their forecast of irradiance, or of anything in a run that has none."""
        names, missing = weather_names(self.layout.forecast), np.isnan(self.weather())
        lacking = missing[..., names.index("sky_index")] if "sky_index" in names else missing.all(axis=-1)
        return lacking & self.per_site(lambda site: bool(names) and site.id not in self.layout.weatherless).astype(bool)

    def informed(self) -> Bools:
        """[window], whether any of its daytime has the weather that it should."""
        return (self.daytime() & ~self.lacks_weather()).sum(axis=1) > 0

    def daily(self) -> Floats:
        """[window, step, daily_names], read at each target's time of day on the last day that has it."""
        per_day = self.layout.steps_per_day
        origin = self.index["origin"][:, None]
        return self.flat.daily.take(origin - (origin - self.rows) % per_day, axis=0)

    def solar(self, name: str) -> Floats:
        """[window, step], one of `SOLAR` at the targets."""
        return self.flat.solar[self.rows, SOLAR.index(name)]

    @property
    def rows(self) -> Ints:
        """[window, step], the targets' rows in `flat`."""
        return self.index["first"][:, None] + np.arange(self.layout.steps)

    def time(self) -> Ints:
        """[window, step], the targets' stamps."""
        return self.index["first_time"][:, None] + np.arange(self.layout.steps) * self.layout.step_seconds

    def lead_hours(self) -> Floats:
        """[window, step], from the last complete measurement to each target."""
        return ((self.rows - self.index["origin"][:, None]) * (self.layout.step_seconds / 3600)).astype(np.float32)

    def present(self) -> Bools:
        """[window, step], false for the padding of a short day."""
        return np.arange(self.layout.steps) < self.index["length"][:, None]

    def daytime(self) -> Bools:
        """[window, step], the targets that need a model: the others are zero."""
        return self.present() & ~self.flat.night[self.rows]

    lit = daytime  # released plug-ins call it by this name

    def truth(self) -> Floats:
        """[window, step], NaN where nothing valid was measured. Never an input."""
        return np.where(self.present(), self.flat.truth[self.rows], np.float32("nan"))

    def learnable(self) -> Bools:
        """[window, step], the targets that a model should fit."""
        return self.daytime() & self.flat.typical[self.rows] & np.isfinite(self.flat.truth[self.rows])

    def scored(self) -> Bools:
        """[window, step], the targets that count in a score: daylight with a true measurement."""
        return (self.solar("elevation") > DAYLIGHT_ELEVATION) & np.isfinite(self.truth())

    def complete_at(self) -> Ints:
        """[window], the time at which all its targets have been measured."""
        last = self.index["first_time"] + (self.index["length"] - 1) * self.layout.step_seconds
        return last + self.per_site(lambda site: site.seconds_to_complete)[:, 0].astype(np.int64)


def _newest_runs(timeline: Timeline, layout: Layout, issues: Issues) -> tuple[Floats, Ints]:
    """Give each window the weather that was the newest at its own issue time."""
    assert timeline.runs is not None
    site, step, before = timeline.site, layout.step_seconds, layout.steps_per_day
    count = before + layout.steps + margin_steps(step)
    time = issues.first[:, None] + np.arange(-before, count - before) * step
    start, end = int(time.min()), int(time.max())
    runs = timeline.runs.where((timeline.runs.time >= start) & (timeline.runs.time <= end))
    row = (runs.time - start) // step
    solar_geometry = Sky(*np.array(sky(site, start, (end - start) // step + 1))[:, row])
    features = stack(
        forecast_features(site, solar_geometry, dict(runs.columns)), weather_names(layout.forecast), len(row)
    )
    features = np.vstack([features, np.full((1, features.shape[1]), np.nan, np.float32)])  # for a time without a run
    newest = runs.newest(time, np.minimum(time, issues.issued_at[:, None]))
    return features[newest.ravel()], np.arange(len(time)) * count + before
