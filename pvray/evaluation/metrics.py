"""Scores of forecasts against measurements. Inputs are in kW, one value per scored target."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats

MAPE_FLOOR = 0.1
"""MAPE counts only targets at this share of capacity or more, since it explodes near zero."""


def point_scores(actual: Floats, forecast: Floats, capacity: float) -> dict[str, float]:
    """Names that start with `n`, and the percentage errors, are in %.

    `nmae` and `nrmse` divide by capacity. `nmae_mean` divides by the mean power and `nrmse_range` by its range,
    as Han et al. do (doi:10.1371/journal.pone.0334828).
    """
    error = forecast - actual
    mae, mse = float(np.abs(error).mean()), float(np.square(error).mean())
    rmse, large, size = mse**0.5, actual >= MAPE_FLOOR * capacity, np.abs(actual) + np.abs(forecast)
    return {
        "nmae": 100 * mae / capacity,
        "nrmse": 100 * rmse / capacity,
        "mae_kw": mae,
        "rmse_kw": rmse,
        "mse_kw2": mse,
        "bias_kw": float(error.mean()),
        "r2": 1 - _share(mse, float(actual.var())),
        "mape": 100 * _share(float(np.abs(error[large] / actual[large]).sum()), float(large.sum())),
        "smape": 200 * float((np.abs(error) / np.where(size > 0, size, 1)).mean()),
        "nmae_mean": 100 * _share(mae, float(actual.mean())),
        "nrmse_range": 100 * _share(rmse, float(np.ptp(actual))),
    }


def skill(rmse: float, reference_rmse: float) -> float:
    """Return the % by which the RMSE is under the reference's."""
    return 100 * (1 - _share(rmse, reference_rmse))


class QuantileLosses(NamedTuple):
    """What the scores need of a forecast's quantiles. Each is [target], however many levels there are."""

    pinball: Floats
    crps: Floats
    """Twice the pinball loss integrated over the levels, each standing for the stretch nearest to it."""
    inside: Bools
    width: Floats
    """Of the interval. A single level makes none, which leaves NaN."""

    @classmethod
    def of(cls, actual: Floats, quantiles: Floats, levels: Sequence[float]) -> "QuantileLosses":
        tau, pinball = np.array(levels), pinball_losses(actual, quantiles, levels)
        stretch = np.diff([0, *(tau[1:] + tau[:-1]) / 2, 1])
        low, high = (quantiles[:, list(levels).index(level)] for level in interval(levels))
        sizes = (pinball.mean(axis=1), 2 * pinball @ stretch, high - low if len(levels) > 1 else low * np.nan)
        mean, crps, width = (size.astype(quantiles.dtype) for size in sizes)
        return cls(mean, crps, (actual >= low) & (actual <= high), width)

    def scores(self, capacity: float, rows: Bools | slice = slice(None)) -> dict[str, float]:
        """`picp` is in % of the targets, and the rest in % of capacity."""
        pinball, crps, inside, width = (100 * float(values[rows].mean(dtype=float)) for values in self)
        picp = inside if np.isfinite(width) else np.nan
        return {"pinball": pinball / capacity, "crps": crps / capacity, "picp": picp, "piaw": width / capacity}


def pinball_losses(actual: Floats, quantiles: Floats, levels: Sequence[float]) -> Floats:
    """[target, level], in the unit of the inputs."""
    tau, miss = np.array(levels), actual[:, None] - quantiles
    return np.maximum(tau * miss, (tau - 1) * miss)


def interval(levels: Sequence[float]) -> tuple[float, float]:
    """Return the levels of the interval that is scored: 90% where the task has it, else the widest."""
    return (0.05, 0.95) if {0.05, 0.95} <= set(levels) else (levels[0], levels[-1])


def _share(top: float, bottom: float) -> float:
    return top / bottom if bottom else float("nan")
