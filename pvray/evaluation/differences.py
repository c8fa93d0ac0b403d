"""How far forecasts of the same targets differ in their errors, and how sure that is."""

from typing import Any

import numpy as np
import pandas as pd

from pvray.arrays import Floats

FEWEST_DAYS = 7
_DRAWS, _BLOCK_DAYS = 2000, 3
_NEGLIGIBLE = 0.01  # of the first's error


def differences(errors: Floats, plants: pd.Series, days: pd.Series) -> list[dict[str, Any]]:
    """Score each column of `errors`, which are in % of capacity, and set it against the first.

    A score is the mean over the plants, as on the leaderboard. Its 95% interval is from a bootstrap of whole days of
    all plants, in blocks, since plants share their weather and weather lasts.
    """
    plant, day = (pd.factorize(each, sort=True)[0] for each in (plants, days))
    shape = (day.max() + 1, plant.max() + 1)
    weights = np.vstack([np.ones(shape[0]), _resampled(shape[0])])

    def sums(values: Floats) -> Floats:
        """[the days as they are and then each draw, plant]"""
        return weights @ np.bincount(day * shape[1] + plant, values, shape[0] * shape[1]).reshape(shape)

    targets = sums(np.ones(len(errors)))
    targets[targets == 0] = np.nan
    scores = [
        {
            "nmae": np.nanmean(sums(np.abs(error)) / targets, axis=1),
            "nrmse": np.nanmean(np.sqrt(sums(np.square(error)) / targets), axis=1),
        }
        for error in errors.T
    ]
    return [_against(own, scores[0], has_intervals=shape[0] >= FEWEST_DAYS) for own in scores]


def _resampled(days: int) -> Floats:
    """[draw, day], how often each day is drawn."""
    starts = np.random.default_rng(0).integers(days, size=(_DRAWS, -(-days // _BLOCK_DAYS)))
    drawn = ((starts[:, :, None] + np.arange(_BLOCK_DAYS)) % days).reshape(_DRAWS, -1)[:, :days]
    return np.array([np.bincount(row, minlength=days) for row in drawn], float)


def _against(own: dict[str, Floats], first: dict[str, Floats], *, has_intervals: bool) -> dict[str, Any]:
    row: dict[str, Any] = {}
    sides = set()
    for name, values in own.items():
        difference = values - first[name]
        low, high = np.quantile(difference[1:], [0.025, 0.975]).tolist()
        row |= {name: float(values[0]), f"{name}_difference": float(difference[0])}
        row[f"{name}_interval"] = [low, high] if has_intervals else None
        if low * high > 0 and abs(difference[0]) > _NEGLIGIBLE * first[name][0]:
            sides.add("worse" if low > 0 else "better")
    verdict = "level" if not sides else sides.pop() if len(sides) == 1 else "mixed"
    return row | {"verdict": verdict if has_intervals else "unknown"}
