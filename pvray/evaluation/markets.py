"""Scores modelled on market rules. They compare forecasts; they are not settlement tools."""

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.experiment.learning import DailyAccuracy, ErrorBands

_DIGITS = 6  # power is float32, whose noise must not move a value that lies on a limit to either side


def error_band_scores(actual: Floats, forecast: Floats, hour: Ints, rule: ErrorBands) -> dict[str, float]:
    """Score hourly means per unit of capacity, in the hours that produced enough. `hour` groups the targets."""
    actual, forecast = _means(actual, hour), _means(forecast, hour)
    error = np.abs(forecast - actual)[actual.round(_DIGITS) >= rule.min_output]
    if not len(error):
        return {}
    within = {f"korea_within_{band * 100:g}": 100 * float((error.round(_DIGITS) <= band).mean()) for band in rule.bands}
    return {"korea_error": 100 * float(error.mean()), **within}


def daily_accuracy_scores(actual: Floats, forecast: Floats, day: Ints, rule: DailyAccuracy) -> dict[str, float]:
    """Score each day by 1 - RMSE and by the share of small errors, per unit of capacity, and average the days."""
    error = np.abs(forecast - actual)
    return {
        "china_accuracy": 100 * float((1 - np.sqrt(_means(error**2, day))).mean()),
        "china_pass_rate": 100 * float(_means((error.round(_DIGITS) < rule.tolerance).astype(float), day).mean()),
    }


def _means(values: Floats, group: Ints) -> Floats:
    position = np.unique(group, return_inverse=True)[1]
    return np.bincount(position, values) / np.bincount(position)
