"""Put the readings of a logger that keeps no beat on a grid, weighed by time, so that their energy is conserved.

A step's value uses no reading from after its end. Only whether a gap is bridged depends on later stamps.
"""

from typing import Literal

import numpy as np
import pandas as pd

from pvray.arrays import Bools, Floats, Ints
from pvray.data.resampling.grid import Grid, Series, whole_step
from pvray.experiment.source import Spacing

Quantity = Literal["instants", "intervals", "counter"]

_HOUR = 3600
_LONGEST_STEP = 3900
SHORTEST_NIGHT, _LONGEST_NIGHT = 4 * _HOUR, 20 * _HOUR
_DUSK = 0.05
"""Of the last day's highest power. A logger that stops below this has gone to sleep."""
_UNCHANGED_SECONDS, _AT_THE_TOP_SECONDS = 4 * _HOUR, 10 * _HOUR
"""How long a logger that writes on change may be silent: at any level, and near the day's highest, as at a limit."""
_FEWEST_ODD_GAPS = 5


def spacing_of(seconds: Ints, values: Floats, step: int, quantity: Quantity) -> Spacing:
    """Tell how a logger spaces its readings. `step` is its usual spacing.

    An interval whose row is left out is missing, since no other row speaks for its time. A counter's next row does.
    """
    gaps, before = np.diff(seconds), values[:-1]
    short = (gaps > 0) & (gaps <= _LONGEST_STEP)
    if short.sum() < _FEWEST_ODD_GAPS:
        return "regular"
    off_beat = short & (gaps % step != 0) & (step % gaps.clip(min=1) != 0)
    is_off_beat = _is_often(off_beat, short, share=0.05)
    if quantity == "intervals":
        return "uneven" if is_off_beat else "regular"
    working = short & (before > 0)
    skipped = working & (gaps > 1.5 * step)
    if not is_off_beat and not (before[gaps > 1.5 * step] > 0).any():
        return "regular"

    # A logger that writes on change may also repeat a value, after a long silence.
    repeats = (np.diff(values) == 0) & (gaps <= np.median(gaps))
    if repeats.mean() < 0.01:
        quick, slow = np.quantile(gaps[short], [0.1, 0.9])
        silent = (gaps > 2.5 * step) & (gaps <= _AT_THE_TOP_SECONDS)
        rests_at_the_top = (silent & (before >= 0.999 * np.nanmax(values)) & (np.diff(values) < 0)).any()
        if rests_at_the_top or (slow >= 3 * quick if is_off_beat else _is_often(skipped, working, share=0.1)):
            return "on_change"
    slowed = skipped & (_local_gaps(gaps) > 1.5 * step)
    mixed = skipped & (gaps <= 3 * step)
    most_lost = 0.01 if quantity == "counter" else 0.25
    changes_step = _is_often(slowed, working, 0.02, gaps) or _is_often(mixed, working, most_lost, gaps)
    return "uneven" if is_off_beat or changes_step else "regular"


def uneven_step(seconds: Ints, usual: int, spacing: Spacing) -> int:
    """Return a step that most gaps fit in."""
    gaps = np.diff(seconds)
    short = gaps[gaps <= _LONGEST_STEP]
    most = float(np.quantile(short, 0.75)) if len(short) else usual
    # Stamps that wander a little round a step do not call for the next longer one.
    return whole_step(0.85 * (most if spacing == "on_change" else max(most, usual)))


def uneven_on(grid: Grid, series: Series, first: int, count: int) -> Floats:
    """Return the mean power of `count` cells from `first`; NaN where the readings cover less than half of one."""
    edges = (first + np.arange(-1, count) + (grid.label == "beginning")) * grid.step + grid.phase
    if np.isfinite(series.values).sum() < 2:
        return np.full(count, np.nan)
    integrate = _from_instants if series.label == "instant" else _from_intervals
    energy, covered = integrate(series, edges)
    return np.divide(energy, covered, out=np.full(count, np.nan), where=2 * covered >= grid.step)


def _from_instants(series: Series, edges: Ints) -> tuple[Floats, Floats]:
    """Return each cell's energy in kW s, and the seconds of it that the readings cover."""
    rows = np.flatnonzero(np.isfinite(series.values))
    seconds, kw = series.seconds[rows], series.values[rows]
    gaps, highest = np.diff(seconds), _highest_of_a_day(seconds, kw)
    reach = _reach(series, gaps)
    if series.spacing == "on_change":
        reach = np.where(kw[:-1] >= 0.8 * highest[:-1], _AT_THE_TOP_SECONDS, reach)
    night = np.append(_is_night(gaps, kw[:-1], highest[:-1]), False)
    bridged = np.append((gaps <= reach) & (np.diff(rows) == 1), False) & ~night

    # Cut time at every reading, at every edge, and where a reading before a gap stops standing for it.
    stale_at = seconds + series.step
    cuts = np.unique(np.concatenate([edges, seconds, stale_at[~bridged]]).clip(edges[0], edges[-1]))
    starts, lengths = cuts[:-1], np.diff(cuts)
    cell = np.searchsorted(edges, starts, side="right") - 1
    last = np.searchsorted(seconds, starts, side="right") - 1
    power = np.where(night[last] & (starts >= stale_at[last]), 0, kw[last])
    if series.spacing != "on_change":
        next_is_known = bridged[last] & (np.append(seconds[1:], np.inf)[last] <= edges[cell + 1])
        power = np.where(next_is_known, np.interp(starts + lengths / 2, seconds, kw), power)
    covered = lengths * ((last >= 0) & (bridged[last] | night[last] | (starts < stale_at[last])))
    energy, seconds_covered = (np.bincount(cell, part, len(edges) - 1) for part in (power * covered, covered))
    return energy.astype(float), seconds_covered.astype(float)


def _from_intervals(series: Series, edges: Ints) -> tuple[Floats, Floats]:
    """Like `_from_instants`, for mean powers between stamps.

    The running total is carried on from the last reading to each edge at its last rate, and the next reading makes
    up for the error. So nothing is known early, and the cells add up to the total.
    """
    seconds, rates = series.seconds, series.values[1:]
    if series.label == "beginning":
        seconds, rates = np.append(seconds, seconds[-1] + series.step), series.values
    gaps = np.diff(seconds)
    gains, reach = rates * gaps, _reach(series, gaps)
    bridged = np.isfinite(gains) & (gaps <= reach)
    counted = bridged | is_gain_of_a_night(seconds[1:], gains, gaps)
    rates = np.append(0, np.where(bridged, rates, 0))  # up to each reading
    night = _is_night(gaps, rates[:-1], _highest_of_a_day(seconds, rates)[:-1])

    last = (np.searchsorted(seconds, edges, side="right") - 1).clip(min=0)
    since = (edges - seconds[last]).clip(min=0)
    carried = np.minimum(since, np.maximum(np.append(0, gaps), series.step)[last]) * np.append(bridged, True)[last]
    total = np.append(0, np.where(counted, gains, 0).cumsum())[last] + rates[last] * carried
    if (rates >= 0).all():
        total = np.maximum.accumulate(total)

    known = np.append(bridged | night, False)
    seconds_known = np.append(0, (gaps * known[:-1]).cumsum())[last] + np.where(known[last], since, carried)
    covered = np.diff(seconds_known).astype(float)
    ends_of_long_gaps = np.searchsorted(edges, seconds[1:][counted & ~bridged]) - 1
    covered[ends_of_long_gaps.clip(0, len(covered) - 1)] = edges[1] - edges[0]
    return np.diff(total), covered


def is_gain_of_a_night(seconds: Ints, gains: Floats, gaps: Ints) -> Bools:
    """Mark the gaps over which a counter gained so little that it can all have come just before their end."""
    most_before = np.append(np.nan, _highest_of_a_day(seconds, gains)[:-1])
    return (gaps <= _LONGEST_NIGHT) & (gains <= 1.01 * most_before)


def _reach(series: Series, gaps: Ints) -> Floats:
    """Return the longest that each gap may be, and still be no loss of readings."""
    if series.spacing == "on_change":
        return np.full(len(gaps), float(_UNCHANGED_SECONDS))
    return np.minimum(4 * np.maximum(_local_gaps(gaps), series.step), 2 * _LONGEST_STEP)


def _is_night(gaps: Ints, kw: Floats, highest: Floats) -> Bools:
    """Mark the gaps in which the logger slept. One far longer than the last nights is a fault that began at night."""
    asleep = (gaps <= _LONGEST_NIGHT) & (gaps >= SHORTEST_NIGHT) & (kw <= _DUSK * highest)
    usual = pd.Series(gaps[asleep]).rolling(7, min_periods=3).median().shift().to_numpy()
    asleep[asleep] = ~(gaps[asleep] > usual + 2 * _HOUR)
    return asleep


def _local_gaps(gaps: Ints) -> Floats:
    return np.asarray(pd.Series(gaps).rolling(9, min_periods=1, center=True).median())


def _highest_of_a_day(seconds: Ints, values: Floats) -> Floats:
    return np.asarray(pd.Series(values, seconds.astype("datetime64[s]")).rolling("25h").max())


def _is_often(marked: Bools, among: Bools, share: float, weights: Ints | int = 1) -> bool:
    return bool(marked.sum() >= _FEWEST_ODD_GAPS and (marked * weights).sum() >= share * (among * weights).sum())
