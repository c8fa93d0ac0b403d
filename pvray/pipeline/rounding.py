"""Rounding the forecasts that a run stores by the million. Multiples of a power of two compress several times better.

With 48 hours forecast every hour, a year of one plant's quarter-hours is 1.7 million targets for each model.
"""

import numpy as np

from pvray.arrays import Floats
from pvray.features.windows import Windows
from pvray.models.contract import Prediction

_MANY_TARGETS = 100_000
_BACKTEST_STEPS = 250
_FOLD_STEPS = 500


def rounded(values: Floats, most: Floats | float) -> Floats:
    """Round to multiples of the largest power of two that is at most `most`."""
    step = np.ldexp(0.5, np.frexp(most)[1]).astype(values.dtype)
    return np.asarray(np.rint(values / step) * step)


def backtest_step_kw(windows: Windows) -> float | None:
    """Return how coarsely one plant's backtest may hold the router's rivals, or None if it is small enough as it is."""
    return windows.sites[0].unit_kw / _BACKTEST_STEPS if windows.present().sum() > _MANY_TARGETS else None


def coarsened(forecast: Prediction) -> Prediction:
    """Move a large fold's forecasts by at most 0.1% of each window's peak. The peak stays, as it may be a limit."""
    if forecast.point.size <= _MANY_TARGETS:
        return forecast
    values = np.concatenate([forecast.point[..., None], forecast.quantiles], axis=-1)
    peak = np.fmax.reduce(values, axis=(1, 2), keepdims=True)
    values = np.where(values == peak, peak, np.minimum(rounded(values, peak / _FOLD_STEPS), peak))
    return Prediction(np.ascontiguousarray(values[..., 0]), np.ascontiguousarray(values[..., 1:]))
