"""Put readings on a regular grid. What was measured goes to the first stamp by which it was known."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.experiment.source import Spacing
from pvray.site import IntervalLabel, Site

_STEPS = 60 * np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60])
_MIDDLE = {"instant": 0.0, "beginning": 0.5, "ending": -0.5}
_LONGEST_INTERPOLATION = 3 * 3600


class Series(NamedTuple):
    """Values in standard units at ascending stamps, which need not be regular."""

    seconds: Ints
    values: Floats
    label: IntervalLabel
    step: int
    """The usual spacing."""
    spacing: Spacing = "regular"

    @property
    def lengths(self) -> Ints:
        """How long each value stands for: the step, or less where readings come closer together."""
        gaps = np.diff(self.seconds).clip(1, self.step)
        ends = gaps[[0, -1]] if len(gaps) else (self.step, self.step)
        return np.append(gaps, ends[1]) if self.label == "beginning" else np.append(ends[0], gaps)

    @property
    def gaps(self) -> Ints:
        """The time between each stamp and its neighbour on the side of its interval, however long."""
        gaps = np.diff(self.seconds).clip(min=1)
        return np.append(gaps, self.step) if self.label == "beginning" else np.append(self.step, gaps)

    @property
    def known(self) -> Ints:
        """When each value is complete."""
        return self.seconds + self.lengths if self.label == "beginning" else self.seconds


@dataclass(frozen=True)
class Grid:
    step: int
    label: IntervalLabel
    phase: int

    @classmethod
    def of(cls, site: Site) -> "Grid":
        return cls(site.step_seconds, site.interval_label, site.phase_seconds)

    def cells(self, known: Ints) -> Ints:
        """Number the first intervals that are complete no earlier than the given times."""
        return -((self.phase - known) // self.step) - (self.label == "beginning")

    def middles(self, cells: Ints) -> Floats:
        return (cells + _MIDDLE[self.label]) * self.step + self.phase

    def index(self, cells: Ints) -> pd.DatetimeIndex:
        return utc_index(cells * self.step + self.phase)


def utc_index(seconds: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC", name="time").as_unit("ns")


def usual_step(seconds: Ints) -> int | None:
    """Return the spacing that covers the most time, leaving nights and other long gaps aside; None for one stamp."""
    gaps = np.diff(seconds)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    short = gaps[gaps <= 3900]
    if 4 * len(short) < len(gaps):
        return round(float(np.quantile(gaps, 0.5, method="lower")) / 1800) * 1800
    rounded = np.where(short > 45, np.round(short / 60) * 60, short).astype(np.int64)
    sizes, counts = np.unique(rounded, return_counts=True)
    # A stray gap in a short file covers much time, and is still not its step.
    time = np.where(20 * counts >= counts.max(), sizes * counts, 0) * np.where(counts > 2, 1, 1 / sizes)
    if 2 * (sizes * counts)[time.argmax()] > rounded.sum() or 2 * counts[time.argmax()] > len(rounded):
        return int(sizes[time.argmax()])
    return whole_step(float(np.quantile(short, 0.75)))


def whole_step(seconds: float) -> int:
    """Round a spacing up to whole minutes that divide an hour."""
    return int(_STEPS[min(int(np.searchsorted(_STEPS, seconds)), len(_STEPS) - 1)])


def phase_of(seconds: Ints, step: int) -> int | None:
    """Return how far past a multiple of the step most stamps lie, in whole minutes; None if they lie anywhere."""
    phases = np.bincount((seconds + 30) // 60 * 60 % max(step, 60) // 60)
    return 60 * int(phases.argmax()) if 2 * phases.max() > len(seconds) else None


def steadied(seconds: Ints, step: int) -> Ints:
    """Take out the few seconds by which a logger's stamps wander round their minute."""
    minutes = (seconds + 30) // 60 * 60
    on_beat = minutes % step == (phase_of(seconds, step) if step >= 60 else None)
    return np.where(on_beat & (np.abs(seconds - minutes) <= min(30, step // 10)), minutes, seconds)


def measured_on(grid: Grid, series: Series, first: int, count: int) -> Floats:
    """Average finer readings and hold coarser ones, for `count` cells from `first`, without looking ahead."""
    cells = grid.cells(series.known) - first
    holds = -(-series.step // grid.step) - 1
    result = _means(series, cells + holds, count + holds, grid.step)
    held = result[holds:].copy()
    for age in range(1, holds + 1):
        held = np.where(np.isnan(held), result[holds - age : holds - age + count], held)
    return held


def forecast_on(grid: Grid, series: Series) -> tuple[Ints, Floats]:
    """Average a finer forecast and interpolate any other, mid-interval to mid-interval. Returns cells and values."""
    position = (series.seconds + _MIDDLE[series.label] * series.step - grid.phase) / grid.step - _MIDDLE[grid.label]
    if series.step < grid.step:
        # An instant on the border of two intervals counts for both.
        near = np.column_stack([np.ceil(position - 0.5), np.floor(position + 0.5)]).astype(np.int64).ravel()
        doubled = Series(series.seconds.repeat(2), series.values.repeat(2), series.label, series.step)
        cells = np.arange(near.min(), near.max() + 1)
        return cells, _mean_by(near - cells[0], doubled.values, np.ones(len(near)), len(cells), 1)
    reach = series.step / grid.step / 2
    cells = np.arange(int(np.ceil(position[0] - reach)), int(np.floor(position[-1] + reach)) + 1)
    valid = np.isfinite(series.values)
    if not valid.any():
        return cells, np.full(len(cells), np.nan)
    position, values = position[valid], series.values[valid]
    after = np.searchsorted(position, cells).clip(max=len(position) - 1)
    before = (np.searchsorted(position, cells, side="right") - 1).clip(min=0)
    inside = (position[before] <= cells) & (cells <= position[after])
    bridged = inside & ((position[after] - position[before]) * grid.step <= max(series.step, _LONGEST_INTERPOLATION))
    nearest = np.where(np.abs(position[before] - cells) <= np.abs(position[after] - cells), before, after)
    edge = np.where(np.abs(position[nearest] - cells) <= reach, values[nearest], np.nan)
    return cells, np.where(bridged, np.interp(cells, position, values), edge)


def _means(series: Series, cells: Ints, count: int, step: int) -> Floats:
    weights = series.lengths / series.step
    needed = 0.5 * step / series.step if 2 * series.step <= step else 0
    return _mean_by(cells, series.values, weights, count, needed)


def _mean_by(cells: Ints, values: Floats, weights: Floats, count: int, needed: float) -> Floats:
    use = np.isfinite(values) & (cells >= 0) & (cells < count)
    weight = np.bincount(cells[use], weights[use], count)
    total = np.bincount(cells[use], values[use] * weights[use], count)
    return np.divide(total, weight, out=np.full(count, np.nan), where=(weight > 0) & (weight >= needed - 1e-9))
