"""Why a day's forecast missed.

Two estimates of the power lie between the forecast and the measurement: what the weather forecast promised, and what
the sky allowed. Both are scaled by how the plant turned light into power over the weeks before. Then, at each step,

    measured - forecast = (measured - allowed) + (allowed - promised) + (promised - forecast)
                           the plant              the weather forecast    the model

and the miss is shared among the terms that point its way. Outages and curtailment are known by their shape.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.features.schedule import DAY
from pvray.site import Site

_OFF = 0.005  # of the capacity
_WORTH_NOTING = 0.05  # of the capacity
_FLAT_STEP, _FLAT_RANGE = 0.02, 0.03  # of a plateau's level
_TOLERANCE = {"sensor": 0.15, "neighbours": 0.3}  # a plant this near to what the sky allowed is sound


class Cause(Enum):
    WEATHER = "the weather forecast"
    PLANT = "the plant"
    INPUTS = "missing inputs"
    MODEL = "the model"


class Reason(Enum):
    """A cause, narrowed down."""

    SKY = Cause.WEATHER, "the sky was not as forecast"
    OUTAGE = Cause.PLANT, "an outage"
    CURTAILMENT = Cause.PLANT, "curtailment"
    PLANNED = Cause.PLANT, "a planned outage or derating"
    YIELD = Cause.PLANT, "an unusual yield"
    SILENT = Cause.INPUTS, "a silent meter"
    NO_HISTORY = Cause.INPUTS, "a silent meter before the forecast was issued"
    NO_WEATHER = Cause.INPUTS, "no weather forecast"
    MODEL = Cause.MODEL, "it strayed from the weather forecast"

    def __init__(self, cause: Cause, words: str) -> None:
        self.cause, self.words = cause, words


@dataclass(frozen=True)
class DayEvidence:
    """A plant's day, after the weeks before it. Each series is [step], and NaN where it is not known."""

    site: Site
    time: Ints
    is_of_day: Bools
    """The day's steps that had a forecast."""
    issued_at: Ints
    forecast_kw: Floats
    measured_kw: Floats
    """As the meter gave it, less impossible values."""
    is_marked_curtailed: Bools
    is_daylight: Bools
    clear: Floats
    """The power per unit under a clear sky. This and the next three need only be in proportion to the plant's."""
    forecast_light: Floats
    """From the weather forecast as it was known at the issue time."""
    sensor_light: Floats
    neighbours_light: Floats
    has_weather: Bools
    """Whether there was any weather forecast, with irradiance or without."""
    reads_history: bool


class Diagnosis(NamedTuple):
    """All series are over the day's steps."""

    reason: Reason | None
    """None for a day without any miss."""
    missed_kwh: Mapping[Reason, float]
    """The absolute error, shared out. The largest comes first."""
    steps: Mapping[Reason, Bools]
    """Where each reason holds."""
    promised_kw: Floats
    allowed_kw: Floats
    """NaN where neither a sensor nor a neighbour tells."""
    sky_from: str | None
    """`sensor` or `neighbours`."""


def diagnose(evidence: DayEvidence) -> Diagnosis:
    site, day = evidence.site, evidence.is_of_day
    forecast, measured, daylight = evidence.forecast_kw[day], evidence.measured_kw[day], evidence.is_daylight[day]
    promised = _in_kw(evidence.forecast_light, evidence)[day]
    skies = {"sensor": evidence.sensor_light, "neighbours": evidence.neighbours_light}
    sky_from = next((name for name, light in skies.items() if np.isfinite(light[day][daylight]).mean() >= 0.5), None)
    allowed = _in_kw(skies[sky_from], evidence)[day] if sky_from else np.full(len(forecast), np.nan)

    steps = _events(evidence, allowed)
    miss = np.where(daylight & ~steps[Reason.SILENT], np.nan_to_num(measured - forecast), 0)
    shares = {reason: held.astype(float) for reason, held in steps.items() if reason.cause is Cause.PLANT}
    is_ordinary = ~np.any(list(steps.values()), axis=0)

    is_unusual = _is_unusual(site, np.where(is_ordinary, measured, np.nan), allowed, _TOLERANCE.get(sky_from or "", 0))
    sky = np.where(is_unusual, allowed, measured)
    expected = np.where(np.isnan(promised), forecast, promised)
    terms = np.nan_to_num([measured - sky, sky - expected, expected - forecast])
    terms = np.maximum(terms * np.sign(miss), 0)
    of_plant, of_weather, of_model = is_ordinary * terms / np.maximum(terms.sum(axis=0), 1e-12)
    no_weather, no_history = ~evidence.has_weather[day], _lacked_history(evidence)
    shares |= {
        Reason.YIELD: of_plant,
        Reason.SKY: of_weather * ~no_weather,
        Reason.NO_WEATHER: of_weather * no_weather,
        Reason.MODEL: of_model * ~no_history,
        Reason.NO_HISTORY: of_model * no_history,
    }
    hours = site.step_seconds / 3600
    missed = {reason: float((share * np.abs(miss)).sum() * hours) for reason, share in shares.items()}
    missed = {reason: missed[reason] for reason in sorted(missed, key=lambda reason: -missed[reason]) if missed[reason]}
    steps |= {Reason.YIELD: is_unusual, Reason.NO_WEATHER: no_weather & daylight, Reason.NO_HISTORY: no_history}
    unseen: dict[Reason, float] = {
        reason: float(forecast[held & (np.isnan(measured) | (reason is Reason.SILENT))].sum() * hours)
        for reason, held in steps.items()
        if reason in (Reason.SILENT, Reason.CURTAILMENT, Reason.PLANNED)
    }
    return Diagnosis(_main_reason(missed, unseen), missed, steps, promised, allowed, sky_from)


def runs_of(holds: Bools) -> Iterator[slice]:
    """Yield each unbroken stretch in which a condition holds."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return map(slice, edges[::2], edges[1::2])


def _main_reason(missed: Mapping[Reason, float], unseen: Mapping[Reason, float]) -> Reason | None:
    """Name the largest reason of the largest cause. Energy that was forecast and not measured counts as missed."""
    kwh = {reason: missed.get(reason, 0) + unseen.get(reason, 0) for reason in Reason}
    cause = max(Cause, key=lambda cause: sum(kwh[reason] for reason in Reason if reason.cause is cause))
    reason = max((reason for reason in Reason if reason.cause is cause), key=kwh.__getitem__)
    return reason if kwh[reason] else None


def _in_kw(light: Floats, evidence: DayEvidence) -> Floats:
    """Scale it by the plant's yield at each hour before this day, which knows its shade and its inverter's limit."""
    site, time, measured = evidence.site, evidence.time, evidence.measured_kw
    is_sound = (time < time[evidence.is_of_day][0]) & evidence.is_daylight & (site.available_share(time) == 1)
    is_sound &= np.isfinite(light) & (measured > _OFF * site.capacity_kw)
    hour = time % DAY // 3600
    given, lit = (np.bincount(hour[is_sound], values[is_sound], 24) for values in (measured, light))
    overall = given.sum() / lit.sum() if lit.sum() > 0 else 0.9 * site.unit_kw
    prior = max(lit.max() / 20, 1e-9)
    kw = light * ((given + prior * overall) / (lit + prior))[hour]
    most = np.minimum(np.fmax.reduce(measured, initial=site.limit_kw), site.stated_limit_kw(time))
    return np.clip(kw, 0, most)


def _events(evidence: DayEvidence, allowed: Floats) -> dict[Reason, Bools]:
    """Mark the day's steps that one reason accounts for outright. No step has two."""
    site, day = evidence.site, evidence.is_of_day
    measured, daylight, clear = evidence.measured_kw[day], evidence.is_daylight[day], evidence.clear[day]
    expected = np.where(np.isnan(allowed), evidence.forecast_kw[day], allowed)
    planned = daylight & (site.available_share(evidence.time[day]) < 1)
    curtailed = daylight & evidence.is_marked_curtailed[day] & ~planned
    is_open = daylight & ~planned & ~curtailed
    silent, outage = is_open & np.isnan(measured), np.zeros_like(daylight)

    for run in runs_of(is_open & (measured <= _OFF * site.capacity_kw)):
        is_long = (run.stop - run.start) * site.step_seconds >= 3600
        outage[run] = is_long and expected[run].max() > _WORTH_NOTING * site.capacity_kw and clear[run].max() > 0.2
    is_level = is_open[1:] & is_open[:-1] & (np.abs(np.diff(measured)) <= _FLAT_STEP * measured[1:])
    for changes in runs_of(is_level & (measured[1:] > _OFF * site.capacity_kw)):
        run = slice(changes.start, changes.stop + 1)
        level, spread = measured[run].mean(), np.ptp(measured[run])
        hours = (run.stop - run.start - 1) * site.step_seconds / 3600
        # A dull sky can hold the power nearly level for a while, so a short plateau must be the flatter.
        if len(measured[run]) < 3 or hours < 1.5 or spread > min(hours / 4, 1) ** 2 * _FLAT_RANGE * level:
            continue
        if spread == 0 and level > (1.5 * clear[run].min() + _WORTH_NOTING) * site.unit_kw:
            silent[run] = True  # a reading that outlasts the sun is stuck
        elif level < 0.85 * expected[run].mean():
            # Around a hazy noon the power is level too, but so is the light.
            light = clear[run] if np.isnan(allowed[run]).any() else allowed[run]
            curtailed[run] = np.ptp(light) / light.max() > 5 * spread / level
    return {Reason.PLANNED: planned, Reason.CURTAILMENT: curtailed, Reason.OUTAGE: outage, Reason.SILENT: silent}


def _is_unusual(site: Site, measured: Floats, allowed: Floats, tolerance: float) -> Bools:
    """Compare sums over an hour either way, since a cloud passes a sensor and the panels at different times."""
    known, reach = np.isfinite(measured + allowed), max(3600 // site.step_seconds, 1)
    window = np.ones(2 * reach + 1)
    given, due = (np.convolve(np.where(known, kw, 0), window)[reach:-reach] for kw in (measured, allowed))
    return known & (np.abs(given - due) > tolerance * due + 0.01 * site.capacity_kw * len(window))


def _lacked_history(evidence: DayEvidence) -> Bools:
    """Mark the day's steps whose forecast had under half of the last 24 hours' daylight readings."""
    issued_at, time = evidence.issued_at[evidence.is_of_day], evidence.time + evidence.site.seconds_to_arrive
    is_due = evidence.is_daylight & (evidence.site.available_share(evidence.time) == 1) & evidence.reads_history
    is_due &= ~evidence.is_marked_curtailed
    lacked = np.zeros(len(issued_at), bool)
    for now in np.unique(issued_at):
        readings = evidence.measured_kw[is_due & (time <= now) & (time > now - DAY)]
        lacked[issued_at == now] = 2 * np.isnan(readings).sum() > len(readings)
    return lacked
