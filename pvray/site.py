"""What is known about a plant once its history has been read."""

from collections.abc import Callable, Hashable, Iterator
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from pvray.arrays import Bools, Floats, Ints
from pvray.values import Duration, Value, ZoneName

_MONTH_SECONDS = 31 * 86400

IntervalLabel = Literal["instant", "beginning", "ending"]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Tilt = Annotated[float, Field(ge=0, le=90)]
Dated = tuple[tuple[int, float | None], ...]
"""Values in time order, each with the time from which it holds, in seconds since 1970."""


def _from_north(azimuth: object) -> object:
    if isinstance(azimuth, int | float) and -180 <= azimuth < 0:
        raise ValueError(
            f"azimuths run from 0 to 360, clockwise from north. If yours counts from south, write {azimuth + 180:g}"
        )
    return azimuth


Azimuth = Annotated[float, Field(ge=0, le=360), BeforeValidator(_from_north)]


def usual_orientation(latitude: float) -> dict[str, float]:
    """Return the tilt and azimuth that are assumed where nothing tells them: towards the equator."""
    return {"tilt": min(abs(latitude), 30.0), "azimuth": 180.0 if latitude >= 0 else 0.0}


class Array(Value):
    """The part of a plant that faces one way. For a single-axis tracker, tilt and azimuth are those of the axis."""

    share: float = Field(1, gt=0, le=1)
    tilt: Tilt | None = None
    azimuth: Azimuth | None = None
    tracking: Literal["single_axis", "dual_axis"] | None = None
    max_angle: Tilt | None = None
    """How far a tracker turns from the horizontal: by default 60 degrees on one axis and 75 on two."""
    gcr: float | None = Field(None, gt=0, le=1)
    """The ground coverage ratio of a single-axis tracker that backtracks."""

    @model_validator(mode="after")
    def _fits_its_mount(self) -> Self:
        if self.tracking is None and (self.tilt is None or self.azimuth is None):
            raise ValueError("give the array a tilt and an azimuth, or tracking")
        unused = {None: ("max_angle", "gcr"), "dual_axis": ("tilt", "azimuth", "gcr")}.get(self.tracking, ())
        if given := [key for key in unused if getattr(self, key) is not None]:
            raise ValueError(f"{given[0]} means nothing for a {self.tracking or 'fixed'} array. Leave it out")
        return self


DatedArrays = tuple[tuple[int, tuple[Array, ...]], ...]
"""A plant's arrays in time order, each set with the time from which it holds. The first also holds before that."""


def periods(dated: DatedArrays, time: Floats) -> Iterator[tuple[tuple[Array, ...], Bools]]:
    """Yield each set of arrays that is in force at some of these times, with those times marked."""
    in_force_at = (np.searchsorted([start for start, _ in dated], time, side="right") - 1).clip(min=0)
    for number in np.unique(in_force_at):
        yield dated[number][1], in_force_at == number


class Derating(NamedTuple):
    """A planned period with less than the whole capacity, in seconds since 1970."""

    start: int
    end: int
    available_kw: float


class SiteRules(Value):
    """How a plant's measurements are treated. Its models were trained under these, so a bundle keeps its own."""

    follows_size: bool
    """Changes of size that nobody stated are looked for."""
    starts_at_last_measurement: bool
    """Where the newest measurements are missing, a forecast starts from the last one before them."""
    raises_limit: bool
    """A week's best output above the limit raises the limit."""
    accepts_lasting_excess: bool
    """Power that stays far above the capacity for hours, and keeps changing, is growth and not a fault."""
    weighs_size_changes: bool
    """Growth of a fifth is looked for too, and a change of size must be more than the weather forecast explains."""
    follows_shade: bool
    """Where the last week shows shade at some times of the day, forecasts stay within what it left."""
    hides_passing_limits: bool
    """Readings at a stated limit that soon ends, as in a planned outage, are neither inputs nor learned."""


PRESENT_RULES = SiteRules(**dict.fromkeys(SiteRules.model_fields, True))
NO_HISTORY_RULES = SiteRules(**dict.fromkeys(SiteRules.model_fields, False))
"""For a plant that no run has seen, whose stated size is all that there is to go by."""


class Site(Value):
    """A plant's size, place and clock. Angles are in degrees, azimuth clockwise from north."""

    id: str
    capacity_kw: float = Field(gt=0)
    """What scores are divided by. Of dated capacities, the one in force at the end of the history."""
    effective_kw: float | None = Field(gt=0)
    """The capacity that its output shows, where there was enough of that. See `unit_kw`."""
    limit_kw: float = Field(gt=0)
    """The most that a forecast may promise: the capacity, more where the history shows more, or its plateau."""
    latitude: Latitude
    longitude: Longitude
    tilt: Tilt
    azimuth: Azimuth
    timezone: ZoneName
    step: Duration
    interval_label: IntervalLabel
    phase_seconds: int = 0
    """The grid's stamps are this far past a multiple of the step since 1970, as hourly data in UTC+9:30 is."""
    estimated: tuple[str, ...] = ()
    """The fields that were learned from the history because the user gave none."""
    power_forecasts: tuple[str, ...] = ()
    """The names of other forecasters of its power."""
    latency_seconds: int = 0
    arrays: tuple[Array, ...] = ()
    """In place of the one orientation. Of dated arrays, the last."""
    dated_arrays: DatedArrays = ()
    """Where the user dated the orientation or the arrays."""
    capacities: Dated = ()
    """In kW, where the user dated them. The first also holds before its date."""
    limits: Dated = ()
    """The limits in kW that the user stated. Unlike `limit_kw`, they do not grow with the plant."""
    plateau_at: int | None = None
    """Where `limit_kw` is a plateau in the history, when it was last seen."""
    throttled_until: int | None = None
    """For a plant that is curtailed whenever the sun is good, the end of the history that its models learn from."""
    availability: tuple[Derating, ...] = ()
    """Power that is measured in these periods teaches nothing, and what is forecast for them is lowered."""
    rules: SiteRules

    @property
    def step_seconds(self) -> int:
        return round(self.step.total_seconds())

    @property
    def seconds_to_middle(self) -> float:
        """How far the middle of an interval lies after its stamp."""
        return {"instant": 0.0, "beginning": 0.5, "ending": -0.5}[self.interval_label] * self.step_seconds

    @property
    def seconds_to_complete(self) -> int:
        """How long after its stamp a measurement is known."""
        return self.step_seconds if self.interval_label == "beginning" else 0

    @property
    def seconds_to_arrive(self) -> int:
        """How long after its stamp a measurement can be used."""
        return self.seconds_to_complete + self.latency_seconds

    @property
    def unit_kw(self) -> float:
        """What power is divided by for the models, so that the stated capacity does not move a forecast."""
        return self.effective_kw or self.capacity_kw

    @property
    def arrays_in_time(self) -> DatedArrays:
        return self.dated_arrays or ((0, self.arrays),)

    @property
    def has_plateau(self) -> bool:
        return bool(self.limits) or self.plateau_at is not None

    def stated_size(self, time: Ints) -> Floats:
        """Return the capacity in force at these stamps, over `capacity_kw`."""
        if not self.capacities:
            return np.ones(np.shape(time), np.float32)
        kw = in_force(self.capacities, time + self.seconds_to_middle, before=self.capacities[0][1])
        return (kw / self.capacity_kw).astype(np.float32)

    def available_share(self, time: Ints) -> Floats:
        """Return the share of the capacity that is available at these stamps, as a mean over each interval."""
        share, half = np.ones(np.shape(time)), self.step_seconds / 2
        for start, end, available_kw in self.availability:
            middle = time + self.seconds_to_middle
            within = np.clip(np.minimum(middle + half, end) - np.maximum(middle - half, start), 0, None) / (2 * half)
            if self.interval_label == "instant":
                within = (time >= start) & (time < end)
            share -= within * (1 - np.minimum(available_kw / (self.capacity_kw * self.stated_size(time)), 1))
        return np.maximum(share, 0).round(6)

    def derated(self, time: Ints, kw: Floats) -> Floats:
        """Lower the power that the whole plant would give at these stamps to what its available part will."""
        share = self.available_share(time)
        return np.where(share < 1, share * np.minimum(kw, self.capacity_kw * self.stated_size(time)), kw)

    def stated_limit_kw(self, time: Ints) -> Floats:
        """Return the stated limit at these stamps, which is infinite where there is none."""
        return in_force(self.limits, time + self.seconds_to_middle)

    def passing_limit_kw(self, time: Ints) -> Floats:
        """Like `stated_limit_kw`, but only for limits that are lifted within a month, and for shutdowns."""
        passing: list[tuple[int, float | None]] = []
        for (start, kw), (end, next_kw) in pairwise([*self.limits, (2**40, None)]):
            is_lifted_soon = kw is not None and end - start <= _MONTH_SECONDS and (next_kw is None or next_kw > kw)
            is_shutdown = kw is not None and kw < 0.01 * self.unit_kw
            passing.append((start, kw if is_lifted_soon or is_shutdown else None))
        return in_force(tuple(passing), time + self.seconds_to_middle)

    def plateau_kw(self, time: Ints) -> Floats:
        """Like `stated_limit_kw`, or else the plateau of the history."""
        return np.minimum(self.stated_limit_kw(time), np.inf if self.plateau_at is None else self.limit_kw)


Sites = Site | tuple[Site, ...]
"""One plant, whose arrays are [time], or several of one `kind_of`, whose arrays are [plant, time]."""


def kind_of(site: Site) -> Hashable:
    """Return what plants must share to be worked on together. One with dated values shares it with no other."""
    if site.capacities or site.limits or site.throttled_until is not None:
        return object()
    clock = site.step, site.interval_label
    return clock, site.rules, site.estimated, site.power_forecasts, bool(site.arrays), site.has_plateau


def any_of(sites: Sites) -> Site:
    """Return a plant that stands for the others in all that their kind fixes."""
    return sites[0] if isinstance(sites, tuple) else sites


def of_each(sites: Sites, read: Callable[[Site], float]) -> float | Floats:
    """Return a property of the plants in a form that broadcasts along their arrays."""
    return np.array([[read(site)] for site in sites], float) if isinstance(sites, tuple) else read(sites)


def in_force(dated: Dated, time: Floats, before: float | None = None) -> Floats:
    """Look up dated values. None stands for infinity."""
    values = np.array([np.inf if value is None else value for value in (before, *(value for _, value in dated))])
    return values[np.searchsorted([start for start, _ in dated], time, side="right")]
