"""The papers' outlier removal, smoothing and gap filling, on trailing windows only.

Outliers and smoothing follow Algorithm 1 of Seman et al. 2025 (doi:10.1016/j.renene.2025.124738), the linear and
similar-hour fills Song et al. 2025 (doi:10.20944/preprints202507.0775.v1), and the nearest-neighbour fill
Rajah et al. 2025 (doi:10.1109/ACCESS.2025.3589131). All arrays are [time, column].
"""

from datetime import timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.cleaning import Cleaning
from pvray.sky import Sky

_DAY = timedelta(days=1)
_NEIGHBOURS = 5
_FEWEST_VALUES = 8


@lru_cache(maxsize=16)
def memory(cleaning: Cleaning) -> timedelta:
    """Add up the stages' windows, since each reads the result of the one before."""
    windows = [
        cleaning.iqr and cleaning.window,
        cleaning.zscore and _DAY,
        cleaning.smooth,
        "linear" in cleaning.fill and cleaning.max_gap + timedelta(hours=1),
        bool({"similar", "knn"} & set(cleaning.fill)) and cleaning.window,
    ]
    return sum((window for window in windows if isinstance(window, timedelta)), timedelta())


def outliers(values: Floats, daylight: Bools, step: timedelta, cleaning: Cleaning) -> Bools:
    """Mark outliers among the values in daylight. With the nights' zeros in the window, every noon would be one."""
    found = np.zeros_like(values, bool)
    if not cleaning.iqr and not cleaning.zscore:
        return found
    table = pd.DataFrame(values).where(np.broadcast_to(daylight[:, None], values.shape))
    if cleaning.iqr:
        window = table.rolling(cleaning.window // step, _FEWEST_VALUES)
        low, high = window.quantile(0.25), window.quantile(0.75)
        fence = cleaning.iqr * (high - low)
        found |= (((table < low - fence) | (table > high + fence)) & (fence > 0)).to_numpy()
    if cleaning.zscore:
        table = table.mask(found)
        window = table.rolling(_DAY // step, _FEWEST_VALUES)
        varies = window.max() > window.min()
        found |= (((table - window.mean()).abs() > cleaning.zscore * window.std()) & varies).to_numpy()
    return found


def smoothed(values: Floats, step: timedelta, cleaning: Cleaning) -> Floats:
    """Replace each value by the mean of those in the trailing window. Gaps stay gaps."""
    if not cleaning.smooth:
        return values
    present, zeroed = np.isfinite(values), np.nan_to_num(values)
    total, count = zeroed.copy(), present.astype(values.dtype)
    for age in range(1, cleaning.smooth // step):
        total[age:] += zeroed[:-age]
        count[age:] += present[:-age]
    return np.divide(total, count, out=values.copy(), where=present)


def fill(values: Floats, sky: Sky, step: timedelta, cleaning: Cleaning) -> tuple[Floats, Ints]:
    """Return the values with their gaps filled, and the steps until each is known."""
    filled, delay = values.copy("K"), np.zeros_like(values, np.int16)
    if {"similar", "knn"} & set(cleaning.fill):
        _from_neighbours(filled, values, sky, cleaning.window // step, weighted="similar" in cleaning.fill)
    if "linear" in cleaning.fill:
        for column in range(values.shape[1]):
            _bridge(filled[:, column], delay[:, column], values[:, column], cleaning.max_gap // step)
    return filled, delay


def _bridge(filled: Floats, delay: Ints, values: Floats, longest: int) -> None:
    rows, present = np.arange(len(values)), np.isfinite(values)
    far = len(values) + longest + 2
    before = np.maximum.accumulate(np.where(present, rows, -far))
    after = np.minimum.accumulate(np.where(present, rows, 2 * far)[::-1])[::-1]
    short = np.flatnonzero(~present & (after - before <= longest + 1))
    start, end = values[before[short]], values[after[short]]
    filled[short] = start + (end - start) * (short - before[short]) / (after[short] - before[short])
    # Which fill a gap gets is known only once it has closed or has grown too long.
    settled = np.minimum(after, before + longest + 1)
    filled[~present & (settled >= len(values))] = np.nan
    delay[:] = np.where(~present & np.isfinite(filled), (settled - rows).clip(min=0), 0)


def _from_neighbours(filled: Floats, values: Floats, sky: Sky, window: int, *, weighted: bool) -> None:
    """Fill from the past rows most alike in sun and in the other columns.

    `weighted` takes the single nearest, with each column weighted by its correlation with the missing one.
    """
    features = np.column_stack([values, sky.clear_poa, sky.solar_hour]).astype(np.float64)
    present = np.isfinite(features)
    for row, column in zip(*np.nonzero(np.isnan(values)), strict=True):
        start = max(0, row - window)
        donors = start + np.flatnonzero(present[start:row, column])
        if len(donors) < _FEWEST_VALUES:
            continue
        usable = present[row] & present[donors].any(axis=0)
        past, target = features[np.ix_(donors, usable)], features[donors, column]
        mean, std = np.nanmean(past, axis=0), np.nanstd(past, axis=0) + 1e-9
        scaled = np.nan_to_num((past - mean) / std)
        weights = np.abs((scaled * (target - target.mean())[:, None]).mean(axis=0)) if weighted else 1
        distance = (weights * (scaled - (features[row, usable] - mean) / std) ** 2).sum(axis=1)
        # Among equals the most recent comes first.
        nearest = np.argsort(distance[::-1], kind="stable")[: 1 if weighted else _NEIGHBOURS]
        filled[row, column] = target[::-1][nearest].mean()
