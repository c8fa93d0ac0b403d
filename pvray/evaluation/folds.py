"""Expanding-window folds before the test period."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools
from pvray.features.windows import Windows

_FIRST_TRAINING_SHARE = 0.4


class Fold(NamedTuple):
    """Learn from what is measured by `start`; validate forecasts issued from then on and measured by `end`.

    A window that is issued before `start` and ends after it is in neither set, which leaves a gap of one horizon.
    """

    start: int
    end: int

    def training(self, windows: Windows) -> Bools:
        return windows.complete_at() <= self.start

    def validation(self, windows: Windows) -> Bools:
        return (windows.issued_at >= self.start) & (windows.complete_at() <= self.end)


def expanding_folds(windows: Windows, test_from: int, count: int) -> list[Fold]:
    """Cut the usable windows before `test_from` into folds of equal size, the oldest first."""
    scored = (windows.complete_at() <= test_from) & windows.scored().any(axis=1)
    informed = scored & windows.informed()  # what comes before a weather archive is for training alone
    usable = windows.issued_at[informed if informed.any() else scored]
    shares = np.linspace(_FIRST_TRAINING_SHARE, 1, count + 1)[:-1]
    bounds = [*np.quantile(usable, shares, method="nearest").tolist(), test_from]
    return [Fold(*bounds[at : at + 2]) for at in range(count)]
