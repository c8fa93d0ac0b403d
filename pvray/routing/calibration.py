"""Conformal calibration of quantiles, after Romano et al. (doi:10.48550/arXiv.1905.03222), interval by interval.

Both ends of an interval move by the same amount. A bias in the validation folds is mostly their season's, and taking
it out would put its opposite into the next one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.windows import Windows
from pvray.models.lead_groups import ROUTER_LEADS
from pvray.models.levels import at_levels
from pvray.routing.disagreement import widened

_LOWER = (0.001, 0.005, *(level / 100 for level in range(1, 50)))
_UPPER = tuple(round(1 - level, 3) for level in _LOWER)
_GRID = (*_LOWER, 0.5, *reversed(_UPPER))
_ELEVATIONS = (10, 25)
_SUN_GROUPS = len(_ELEVATIONS) + 1
_TRUSTED_ROWS = 500  # a group of this size relies half on itself and half on all groups


@dataclass(frozen=True)
class Calibration:
    offsets: Floats
    """[group, level of the grid], in units of the forecast's own 90% width, so a sure forecast stays sharp."""

    @classmethod
    def none(cls) -> "Calibration":
        return cls(np.zeros((ROUTER_LEADS.size * _SUN_GROUPS, len(_GRID)), np.float32))

    @classmethod
    def fit(
        cls, windows: Windows, quantiles: Floats, levels: tuple[float, ...], *, ends_apart: bool = False
    ) -> "Calibration":
        """Learn from out-of-fold `quantiles` [window, step, level] how far each interval must widen, or may shrink.

        With `ends_apart`, each end moves by its own misses. That is for misses whose cause is not the season.
        """
        quantiles = widened(windows, quantiles, levels)
        use = windows.scored() & np.isfinite(quantiles[..., 0])
        quantiles, groups, truth = quantiles[use], _group(windows)[use], windows.truth()[use, None]
        low, high = (at_levels(quantiles, levels, ends) for ends in (_LOWER, _UPPER))
        width = _width(quantiles, levels)
        under, over = (low - truth) / width, (truth - high) / width
        if ends_apart:
            down, up = (_margins_by_group(misses, groups, np.array(_UPPER)) for misses in (under, over))
        else:
            down = up = _margins_by_group(np.maximum(under, over), groups, np.subtract(_UPPER, _LOWER))
        return cls(np.hstack([-down, np.zeros((len(down), 1)), up[:, ::-1]], dtype=np.float32))

    def apply(self, windows: Windows, quantiles: Floats, levels: tuple[float, ...], wanted: Sequence[float]) -> Floats:
        """Return calibrated quantiles [window, step, wanted]."""
        quantiles = widened(windows, quantiles, levels)
        offsets = at_levels(self.offsets, _GRID, wanted)[_group(windows)]
        return at_levels(quantiles, levels, wanted) + offsets * _width(quantiles, levels)


def _margins_by_group(misses: Floats, groups: Ints, coverage: Floats) -> Floats:
    """[group, interval]"""
    margins = np.tile(_margins(misses, coverage), (ROUTER_LEADS.size * _SUN_GROUPS, 1))
    for group in np.unique(groups):
        own = misses[groups == group]
        margins[group] += (_margins(own, coverage) - margins[group]) * len(own) / (len(own) + _TRUSTED_ROWS)
    return margins


def _margins(misses: Floats, coverage: Floats) -> Floats:
    """From [row, interval] to the margin that gives each interval its coverage, by the finite-sample rank."""
    rank = np.ceil((len(misses) + 1) * coverage).astype(int)
    return np.sort(misses, axis=0)[np.minimum(rank, len(misses)) - 1, np.arange(len(_LOWER))]


def _group(windows: Windows) -> Ints:
    return ROUTER_LEADS.of(windows) * _SUN_GROUPS + np.searchsorted(_ELEVATIONS, windows.solar("elevation"))


def _width(quantiles: Floats, levels: tuple[float, ...]) -> Floats:
    return (quantiles[..., levels.index(0.95)] - quantiles[..., levels.index(0.05)] + 0.005)[..., None]
