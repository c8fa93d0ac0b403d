"""The bands of totals in bundles of formats 1 and 2, which hold one correlation for each kind of sum."""

import numpy as np

from pvray.arrays import Floats


def terms(point: Floats, quantiles: Floats) -> Floats:
    """Return what is to be added up, as [row, 3 * level]: each quantile's distance from the point, in three powers."""
    distance = quantiles - point[:, None]
    return np.hstack([distance, np.abs(distance), distance**2])


def band(point: Floats, summed_terms: Floats, correlation: float) -> Floats:
    """Return the quantiles [row, level] of sums whose parts' errors have this correlation."""
    distance, absolute, squared = np.split(summed_terms, 3, axis=1)
    alone = squared / np.maximum(absolute**2, 1e-30)
    return np.sort(point[:, None] + distance * np.sqrt(correlation + (1 - correlation) * alone))
