"""Where the weather's sources disagree, the bands widen by the standard error of their mean."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pvray.arrays import Floats
from pvray.features.future_covariates import disagreement
from pvray.features.windows import Windows


def widened(windows: Windows, quantiles: Floats, levels: Sequence[float]) -> Floats:
    if (count := len(windows.layout.sources)) < 2:
        return quantiles
    return with_error(quantiles, levels, disagreement(windows) / np.sqrt(count - 1) * windows.solar("clear_power"))


def with_error(quantiles: Floats, levels: Sequence[float], error: Floats) -> Floats:
    """Add an independent normal `error` [window, step] to `quantiles`, among whose levels is the median."""
    median, scores = quantiles[..., [list(levels).index(0.5)]], ndtri(levels)
    return (median + np.sign(scores) * np.hypot(quantiles - median, scores * error[..., None])).astype(np.float32)
