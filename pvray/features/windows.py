"""What every model takes: forecasts to be made, as positions in flat arrays that they share."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pvray.arrays import Bools, Floats, Ints
from pvray.data.quality.faults import IRRADIANCES
from pvray.data.site.size_changes import SizeChange, size_at
from pvray.experiment.source import POWER_FORECAST
from pvray.experiment.task import Task
from pvray.features import withholding
from pvray.features.columns import Columns, stack
from pvray.features.flat import Flat
from pvray.features.layout import (
    CONTEXT_SECONDS,
    MAX_LOOKBACK,
    STALE_SECONDS,
    SURROUNDINGS,
    Layout,
    history_steps,
    margin_steps,
)
from pvray.features.recent import daily_names, recent_names
from pvray.features.schedule import Issues, plan_issues
from pvray.features.silence import Silence
from pvray.features.solar import SITE, SOLAR
from pvray.features.timeline import Timeline
from pvray.features.weather import weather_names
from pvray.features.weather_runs import newest_runs
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION

_POSITIONS = ("plant", "issued_at", "first_time", "length", "start", "origin", "first", "weather", "surroundings")
_WITHHELD = [
    ("meter_gap", np.int32),  # its newest measurements, in steps
    ("weather_gap", np.int32),  # the end of its weather, in steps
    ("only_irradiance", bool),  # all variables but the power and the forecast of irradiance
    ("silent", bool),  # its neighbours' measurements
]
"""What a window is denied, though its plant has it. See `troubles`."""
_INDEX = np.dtype([*((name, np.int64) for name in _POSITIONS), *_WITHHELD], align=True)
_OUT_FOR_A_DAY, _OUT_FOR_HOURS = 0.04, 0.005  # clear-sky indices


def static_names(layout: Layout) -> tuple[str, ...]:
    recent = (*recent_names(layout), *(f"observed.{layout.observed[at]}" for at in _latest(layout)))
    return (
        *SITE,
        *(f"recent.{name}" for name in recent if layout.recent_power),
        *(f"neighbours.{name}" for name in SURROUNDINGS if layout.neighbours),
    )


def _latest(layout: Layout) -> list[int]:
    """Pick the observed variables whose last value is a feature: those that do not mainly tell the hour or season."""
    return [at for at, name in enumerate(layout.observed) if name not in (*IRRADIANCES, "temp_air", "pressure")]


@dataclass(frozen=True)
class Windows:
    """Inputs are float32, with NaN for what is missing or not yet known; power is per unit of capacity.

    Indexing selects windows and copies only what was derived. `past`, `static`, `weather` and `daily` gather only
    what is known at each window's issue time.
    """

    layout: Layout
    sites: tuple[Site, ...]
    flat: Flat
    index: NDArray[Any]
    """A record per window: its plant's position in `sites`, its times, and its rows in `flat`."""
    derived: dict[str, Floats] = field(default_factory=dict)
    """Costly results with a first axis of windows, kept by `derive`."""
    at_unit_size: bool = False
    """Whether `truth` and `limit` are per unit of the plant's size, as inputs are, and as models see them."""

    @classmethod
    def of(cls, timeline: Timeline, layout: Layout, task: Task, issued_at: Ints, late: Ints | int = 0) -> "Windows":
        """Open a window at each issue time. The timeline must cover `span_needed` for them.

        Each is denied its `late` newest measurements.
        """
        site, step = timeline.site, layout.step_seconds
        issues = plan_issues(task, site, issued_at)
        if site.rules.starts_at_last_measurement and layout.recent_power:
            issues = issues._replace(origin=_last_measured(timeline, layout, issues.origin, late))
        known = timeline.sizes.known_at(issued_at) * layout.recent_power
        if not known.any():
            return cls._open(timeline, layout, issues, ())
        parts = []
        for count in np.unique(known):  # what is found about the size changes the past too, so each state has its rows
            own, changes = Issues(*(column[known == count] for column in issues)), timeline.sizes.changes[:count]
            first = (own.origin.min() - timeline.start) // step - max(history_steps(step), CONTEXT_SECONDS // step) - 1
            end = (own.first.max() - timeline.start) // step + layout.steps + margin_steps(step) + 1
            part = timeline.part(max(int(first), 0), int(end))
            parts.append(cls._open(part.resized(size_at(changes, part.time)) if count else part, layout, own, changes))
        joined = cls.join(parts)[np.argsort(np.argsort(known, kind="stable"))]
        joined.index["plant"] = 0
        return replace(joined, sites=(site,))

    @classmethod
    def _open(cls, timeline: Timeline, layout: Layout, issues: Issues, changes: Sequence[SizeChange]) -> "Windows":
        index = np.zeros(len(issues.first), _INDEX)
        index["issued_at"], index["first_time"], index["length"] = issues.issued_at, issues.first, issues.length
        index["origin"] = (issues.origin - timeline.start) // layout.step_seconds
        index["first"] = index["weather"] = (issues.first - timeline.start) // layout.step_seconds
        flat = Flat.of(timeline, layout, changes)
        if timeline.runs is not None and len(index):
            weather, index["weather"] = newest_runs(timeline, layout, issues)
            flat = flat._replace(weather=weather)
        return cls(layout, (timeline.site,), flat, index)

    @classmethod
    def none(cls, layout: Layout) -> "Windows":
        """Return a set without windows, whose gathers still have the right widths."""
        return cls(layout, (), Flat.blank(layout), np.zeros(0, _INDEX))

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """Put the windows of several plants, or of several requests, into one set."""
        if len(parts) == 1:
            return parts[0]
        shared = [name for name in parts[0].derived if all(name in part.derived for part in parts)]
        derived = {name: np.concatenate([part.derived[name] for part in parts]) for name in shared}
        if all(part.flat is parts[0].flat and part.sites == parts[0].sites for part in parts):
            return replace(parts[0], index=np.concatenate([part.index for part in parts]), derived=derived)
        indices, plants, rows, weather_rows, surroundings = [], 0, 0, 0, 0
        for part in parts:
            index = part.index.copy()
            shifts = {"plant": plants, "start": rows, "origin": rows, "first": rows, "weather": weather_rows}
            for name, shift in shifts.items():
                index[name] += shift
            index["surroundings"] += surroundings
            indices.append(index)
            plants, rows = plants + len(part.sites), rows + len(part.flat.truth)
            weather_rows += len(part.flat.weather)
            surroundings += len(part.flat.surroundings)
        flat = Flat(*(np.concatenate(arrays) for arrays in zip(*(part.flat for part in parts), strict=True)))
        sites = tuple(site for part in parts for site in part.sites)
        return cls(parts[0].layout, sites, flat, np.concatenate(indices), derived, parts[0].at_unit_size)

    def with_surroundings(self, surroundings: Floats) -> "Windows":
        """Give the windows what their neighbours measured, as [window, SURROUNDINGS]."""
        index = self.index.copy()
        index["surroundings"] = np.arange(len(index))
        return replace(self, flat=self.flat._replace(surroundings=surroundings), index=index, derived={})

    def without_neighbours(self) -> "Windows":
        """Return the same windows as a run without neighbours has them."""
        derived = {name: values for name, values in self.derived.items() if name != "rows"}
        return replace(self, layout=self.layout.without_neighbours(), derived=derived)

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

    def is_of(self, plants: Container[str]) -> Bools:
        """[window], whether its plant is among these."""
        return np.array([site.id in plants for site in self.sites], bool)[self.plant]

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
        if self.denied().any():
            denied = (age < self.index["meter_gap"][:, None]) & self.layout.recent_power
            past[denied, :-1] = withholding.unmeasured(self.layout, self.flat.night[rows[denied]])
            past[self.index["only_irradiance"], :, 1:-1] = np.nan
        return past

    def recent(self) -> Columns:
        """[window] for each of `recent_names`, as of the last measurement."""
        return dict(zip(recent_names(self.layout), self._recent().T, strict=True))

    def _recent(self) -> Floats:
        return self._summaries_left()[0] if self.denied().any() else self.flat.recent[self.index["origin"]]

    def static(self) -> Floats:
        """[window, static_names]"""
        site = self.flat.site[self.plant]
        if not self.layout.recent_power:
            return site
        parts = [site, self._recent(), self.past(1)[:, 0, 1:][:, _latest(self.layout)]]
        if self.layout.neighbours:
            parts.append(self._surroundings())
        return np.concatenate(parts, axis=-1)

    def _surroundings(self) -> Floats:
        measured = self.flat.surroundings[self.index["surroundings"]]
        stand_ins = stack(self.recent(), (name or "" for name in SURROUNDINGS.values()), len(self))
        return np.where(np.isnan(measured) | ~self.hears_neighbours()[:, None], stand_ins, measured)

    def hears_neighbours(self) -> Bools:
        """[window], whether any neighbour reports. They say nothing about a plant that is itself out of service."""
        own = self.recent()
        is_out = (own["index_1d"] < _OUT_FOR_A_DAY) | (own["index_3h"] < _OUT_FOR_HOURS)
        reported = np.isfinite(self.flat.surroundings[self.index["surroundings"], 0])
        return reported & ~is_out & ~self.index["silent"]

    def weather(self, before: int = 0, after: int = 0) -> Floats:
        """[window, before + step + after, weather_names]. It reaches a day back, and `margin_steps` on."""
        steps = np.arange(-before, self.layout.steps + after)
        weather = self.flat.weather.take(self.index["weather"][:, None] + steps, axis=0)
        weather[steps >= self.index["length"][:, None] + margin_steps(self.layout.step_seconds)] = np.nan
        for name in self.layout.power_forecasts:
            column = weather_names(self.layout.forecast).index(POWER_FORECAST + name)
            weather[..., column] /= self.flat.size[self.index["first"][:, None] + steps]
        if self.denied().any():
            end, bare = self.layout.steps + margin_steps(self.layout.step_seconds), self.index["only_irradiance"]
            elevation = self.flat.solar[self.index["first"][bare, None] + steps, SOLAR.index("elevation")]
            weather[bare] = withholding.irradiance_alone(self.layout, weather[bare], elevation)
            weather[steps >= end - self.index["weather_gap"][:, None]] = np.nan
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
        return self.daily_at((self.index["origin"][:, None] - self.rows) % self.layout.steps_per_day)

    def daily_at(self, age: Ints) -> Floats:
        """[window, n, daily_names], as of `age` [window, n] steps, less than a day, before the last measurement."""
        if self.denied().any():
            return self._summaries_left()[1][np.arange(len(self))[:, None], -1 - age]
        return self.flat.daily.take(self.index["origin"][:, None] - age, axis=0)

    def denied(self) -> Bools:
        """[window], whether a trouble is laid on it."""
        return (self.index["meter_gap"] | self.index["weather_gap"] | self.index["only_irradiance"]) > 0

    def _summaries_left(self) -> tuple[Floats, Floats]:
        """Return [window, recent_names], and [window, step of the last day, daily_names]."""
        if "recent" not in self.derived:
            self.derived["recent"], self.derived["daily"] = withholding.summaries(self.layout, self.flat, self.index)
        return self.derived["recent"], self.derived["daily"]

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

    def hours_ahead(self) -> Floats:
        """[window, step], like `lead_hours` if measurements arrived at once."""
        step = self.layout.step_seconds
        due = self.issued_at[:, None] - self.per_site(lambda site: site.seconds_to_complete)
        return (-((due - self.time()) // step) * (step / 3600)).astype(np.float32)

    def size(self) -> Floats:
        """[window, step], the plant's size as far as it is known at the issue time, over its site's capacity."""
        return self.flat.size[self.rows]

    def effective_share(self) -> Floats:
        """[window, 1], the plant's effective capacity over its stated one."""
        return self.per_site(lambda site: site.unit_kw / site.capacity_kw).astype(np.float32)

    def per_size(self) -> "Windows":
        """Return the same windows as models see them. They share what is derived."""
        return replace(self, at_unit_size=True)

    def limit(self) -> Floats:
        """[window, step], the most that a forecast may promise."""
        limit = self.derive("limit", Windows._limit)
        return limit / self.size() if self.at_unit_size else limit

    def in_kw(self, per_unit: Floats) -> Floats:
        """Convert [window, step, ...]. What is at a plant's limit comes out at exactly that, whatever float32 did."""
        shape = (..., *[None] * (per_unit.ndim - 2))
        kw = per_unit.astype(np.float64) * self.per_site(lambda site: site.capacity_kw)[shape]
        for plant, site in enumerate(self.sites):
            if site.has_plateau and (own := self.plant == plant).any():
                limit = site.plateau_kw(self.time()[own])[shape]
                kw[own] = np.where(np.abs(kw[own] / limit - 1) < 1e-6, limit, kw[own])
        return kw

    def _limit(self) -> Floats:
        limit = self.flat.limit[self.rows]
        follows = self.per_site(lambda site: site.rules.raises_limit).astype(bool)
        if self.layout.recent_power and follows.any():
            lately = self.daily()[..., daily_names(self.layout).index("week_best")] * self.size()
            limit = np.where(follows & (lately > 1.01 * limit), lately, limit)
        for plant, site in enumerate(self.sites):
            if site.limits and (own := self.plant == plant).any():
                stated = site.stated_limit_kw(self.time()[own]).astype(np.float32) / np.float32(site.capacity_kw)
                limit[own] = np.minimum(limit[own], stated)
        return limit

    def present(self) -> Bools:
        """[window, step], false for the padding of a short day."""
        return np.arange(self.layout.steps) < self.index["length"][:, None]

    def daytime(self) -> Bools:
        """[window, step], the targets that need a model: the others are zero."""
        return self.present() & ~self.flat.night[self.rows]

    lit = daytime  # released plug-ins call it by this name

    def truth(self) -> Floats:
        """[window, step], NaN where nothing valid was measured. Never an input."""
        truth = np.where(self.present(), self.flat.truth[self.rows], np.float32("nan"))
        return truth / self.size() if self.at_unit_size else truth

    def learnable(self) -> Bools:
        """[window, step], the targets that a model should fit."""
        return self.daytime() & self.flat.typical[self.rows] & np.isfinite(self.flat.truth[self.rows])

    def scored(self) -> Bools:
        """[window, step], the targets that count in a score: daylight with a true measurement."""
        return (self.solar("elevation") > DAYLIGHT_ELEVATION) & np.isfinite(self.truth())

    def complete_at(self) -> Ints:
        """[window], the time at which all its targets' measurements have arrived."""
        last = self.index["first_time"] + (self.index["length"] - 1) * self.layout.step_seconds
        return last + self.per_site(lambda site: site.seconds_to_arrive)[:, 0].astype(np.int64)


def underived(windows: Windows) -> Windows:
    """Leave out what was derived, which each selection would copy. A year's feature rows take hundreds of MB."""
    return replace(windows, derived={})


def _last_measured(timeline: Timeline, layout: Layout, origin: Ints, late: Ints | int) -> Ints:
    """Move each origin back to the last stamp with a power, so that a late feed counts as a longer lead time."""
    step, columns = timeline.site.step_seconds, timeline.columns
    measured = np.isfinite(columns["past.power"]) & (columns["delay.power"] == 0)
    if layout.feature_set >= 3:  # the night's zeros are known of a silent meter too, and do not make it a late one
        measured &= ~Silence.of(measured, columns["night"], step).holds_at(np.arange(len(measured)))
    last = np.maximum.accumulate(np.where(measured, timeline.time, 0))[(origin - timeline.start) // step - late]
    return np.where(origin - last <= STALE_SECONDS, last, origin)
