"""Flag a plant's measurements and turn them into model inputs, without looking ahead."""

from datetime import timedelta
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.data.quality import filling
from pvray.data.quality.faults import IRRADIANCES, is_code, weather_range
from pvray.experiment.cleaning import Cleaning
from pvray.site import Site, Sites, any_of, of_each
from pvray.sky import Sky, is_night

_HOUR = 3600
_LOOKBACK = timedelta(hours=12)


class Flag(IntFlag):
    """What is known about a power measurement. The first four leave it without a truth."""

    MISSING = 1
    SENTINEL = 2
    IMPOSSIBLE = 4
    STUCK = 8
    OUTAGE = 16
    CLIPPED = 32
    OVER_CAPACITY = 64
    NEGATIVE = 128
    AT_NIGHT = 256
    OUTLIER = 512
    FILLED = 1024


_ATYPICAL = int(Flag.OUTAGE | Flag.AT_NIGHT)


class Screened(NamedTuple):
    flags: Ints
    """[time], the power's quality flags as bits."""
    truth: Floats
    """[time] in kW: the measured power, NaN where it is missing or faulty. Outages and clipping are true."""
    typical: Bools
    """[time], whether the truth is fit to learn from, which an outage is not."""
    inputs: Floats
    """[time, column]: faults masked as NaN, then cleaned and filled as the experiment asks.

    Power and irradiance that are missing at night are zero.
    """
    delay: Ints
    """[time, column], the steps until an input is known; above 0 only for a fill that needs a later value."""


def memory(cleaning: Cleaning) -> timedelta:
    """Return how far back `screen` looks: a row's result is the same in any span that reaches this far."""
    return _LOOKBACK + filling.memory(cleaning)


def screen(
    sites: Sites, values: Floats, names: tuple[str, ...], sky: Sky, cleaning: Cleaning, time: Ints | None = None
) -> Screened:
    """Screen `values` [time, column], whose first column is `power_kw` and the rest observed weather.

    Their stamps are needed where the site has dated capacities or limits. For several plants, every array that goes in
    or comes out has a first axis of plants.
    """
    site = any_of(sites)
    night = is_night(site, sky.elevation)
    time = np.zeros(night.shape, int) if time is None else time
    flags, truth = _screen_power(sites, values[..., 0], sky, time)
    inputs = np.empty_like(values, truth.dtype)
    inputs[..., 0], inputs[..., 1:] = truth, screen_weather(values[..., 1:], names[1:])
    held = _at_passing_limit(site, truth, time) & ~night
    inputs[..., 0][held] = np.nan
    for column, name in enumerate(names):
        series = inputs[..., column]
        if name in IRRADIANCES:
            # Longer than for power, since a coarser station's reading is held for up to three hours.
            series[_lasting((series > 20) & (_change(series) == 0), _steps(site, 4 * _HOUR, 4))] = np.nan
        if name in IRRADIANCES or column == 0:
            series[night & np.isnan(series)] = 0

    inputs, delay, is_outlier = _cleaned(inputs, ~night, sky, site.step, cleaning)
    _mark(flags, Flag.OUTLIER, is_outlier)
    _mark(flags, Flag.FILLED, (np.isnan(truth) | is_outlier) & np.isfinite(inputs[..., 0]) & (delay[..., 0] == 0))
    typical = np.isfinite(truth) & (flags & _ATYPICAL == 0) & ~held
    return Screened(flags, truth, typical, inputs, delay)


def _cleaned(
    inputs: Floats, daylight: Bools, sky: Sky, step: timedelta, cleaning: Cleaning
) -> tuple[Floats, Ints, Bools]:
    """Return the inputs as the experiment wants them, their delays, and where the power was an outlier."""
    if not filling.memory(cleaning):
        return inputs, np.zeros_like(inputs, np.int16), np.zeros(daylight.shape, bool)
    if daylight.ndim > 1:
        skies = (Sky(*own) for own in zip(*sky, strict=True))
        plants = [_cleaned(*plant, step, cleaning) for plant in zip(inputs, daylight, skies, strict=True)]
        filled, delay, is_outlier = map(np.stack, zip(*plants, strict=True))
        return filled, delay, is_outlier
    outliers = filling.outliers(inputs, daylight, step, cleaning)
    inputs[outliers] = np.nan
    return *filling.fill(filling.smoothed(inputs, step, cleaning), sky, step, cleaning), outliers[:, 0]


def screen_weather(values: Floats, names: tuple[str, ...]) -> Floats:
    """Mask sentinels and impossible values in forecast weather [time, column], each row by itself."""
    low, high = np.array([weather_range(name) for name in names]).reshape(-1, 2).T
    impossible = (values < low) | (values > high)
    return np.where(impossible | is_code(values, implausible=impossible), np.nan, values)


def _screen_power(sites: Sites, power: Floats, sky: Sky, time: Ints) -> tuple[Ints, Floats]:
    def kw(threshold: float | Floats) -> Floats:
        """Round as the readings are, so that one plant's number and several plants' array compare alike."""
        return np.asarray(threshold, power.dtype)

    site = any_of(sites)
    size = site.stated_size(time) if site.capacities else 1.0
    capacity = of_each(sites, lambda site: site.unit_kw) * size
    stated = of_each(sites, lambda site: site.capacity_kw) * size
    flags = np.zeros(power.shape, np.uint16)
    # A capacity learned in winter says little about summer.
    most = of_each(sites, lambda site: max(site.limit_kw, site.capacity_kw)) * size
    impossible = (power > kw(most * (5 if "capacity_kw" in site.estimated else 2))) | (power < kw(-0.1 * capacity))
    # A fault is a spike or a constant, whereas a plant that has grown goes on.
    if site.rules.accepts_lasting_excess and impossible.any():
        is_excess = (power > kw(most)) & (power < kw(5 * most)) & (_change(power) > 0)
        impossible &= ~_lasting(is_excess, _steps(site, _HOUR, 2))
    coded = is_code(power, implausible=impossible)
    truth = np.where(impossible | coded, np.nan, np.maximum(power, 0))
    _mark(flags, Flag.MISSING, np.isnan(power))
    _mark(flags, Flag.SENTINEL, coded)
    _mark(flags, Flag.IMPOSSIBLE, impossible & ~coded)
    _mark(flags, Flag.NEGATIVE, (power < 0) & (truth == 0))
    _mark(flags, Flag.OVER_CAPACITY, truth > kw(1.02 * stated))
    _mark(flags, Flag.AT_NIGHT, (truth > kw(0.05 * capacity)) & (sky.elevation < -15))

    change = _change(truth)
    # An inverter's limit is the day's highest level, and holds only while the sun could give more.
    at_limit = (truth > kw(0.4 * capacity)) & (sky.elevation > 5) & (sky.clear_poa > 200)
    at_limit &= truth >= 0.99 * _highest(truth, _steps(site, _LOOKBACK.total_seconds(), 1))
    if site.has_plateau:
        plateau_kw = site.plateau_kw(time) if site.limits else np.asarray(of_each(sites, lambda site: site.limit_kw))
        at_limit |= (np.abs(truth / plateau_kw - 1) < 0.02) & (sky.elevation > 0)
    is_flat = change <= kw(0.002 * capacity * site.step_seconds / _HOUR)
    _mark(flags, Flag.CLIPPED, at_limit & _lasting(is_flat, _steps(site, _HOUR / 2, 2)))
    stuck = ~at_limit & _lasting((change == 0) & (truth > kw(0.01 * capacity)), _steps(site, 1.5 * _HOUR, 3))
    _mark(flags, Flag.STUCK, stuck)
    is_dark = (truth <= kw(0.001 * capacity)) & (sky.clear_ghi > 200)
    _mark(flags, Flag.OUTAGE, _lasting(is_dark, _steps(site, _HOUR, 2)))
    return flags, np.where(stuck, np.nan, truth)


def _at_passing_limit(site: Site, truth: Floats, time: Ints) -> Bools:
    """Mark the readings that say nothing about the days after the limit is lifted."""
    if not (site.limits and site.rules.hides_passing_limits):
        return np.zeros(truth.shape, bool)
    return truth >= 0.98 * site.passing_limit_kw(time) - 0.005 * site.unit_kw


def _mark(flags: Ints, flag: Flag, rows: Bools) -> None:
    flags[rows] |= int(flag)


def _steps(site: Site, seconds: float, least: int) -> int:
    return max(least, int(seconds // site.step_seconds))


def _change(values: Floats) -> Floats:
    change = np.full_like(values, np.nan)
    change[..., 1:] = np.abs(values[..., 1:] - values[..., :-1])
    return change


def _lasting(holds: Bools, steps: int) -> Bools:
    """Mark the rows at which a condition has held for `steps` rows on end."""
    if not holds.any():
        return holds
    rows = np.arange(holds.shape[-1])
    return rows - np.maximum.accumulate(np.where(holds, -1, rows), axis=-1) >= steps


def _highest(values: Floats, steps: int) -> Floats:
    """Return the maximum of each row and the `steps - 1` before it, by doubling the reach."""
    highest, reach = values.copy(), 1
    while reach < steps:
        shift = min(reach, steps - reach)
        highest[..., shift:] = np.fmax(highest[..., shift:], highest[..., :-shift])
        reach += shift
    return highest
