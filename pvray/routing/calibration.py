"""Conformal calibration of quantiles, after Romano et al. (doi:10.48550/arXiv.1905.03222), level by level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.windows import Windows
from pvray.models.levels import at_levels
from pvray.routing.groups import LEAD_GROUPS, SUN_GROUPS, lead_group, sun_group

_GRID = (0.001, 0.005, *(level / 100 for level in range(1, 100)), 0.995, 0.999)
_TRUSTED_ROWS = 500  # a group of this size relies half on itself and half on all groups


@dataclass(frozen=True)
class Calibration:
    offsets: Floats
    """[group, level of the grid], in units of the forecast's own 90% width, so a sure forecast stays sharp."""

    @classmethod
    def fit(cls, windows: Windows, quantiles: Floats, levels: tuple[float, ...]) -> "Calibration":
        """Learn from out-of-fold `quantiles` [window, step, level] how far each must move to keep its promise."""
        use = windows.scored() & np.isfinite(quantiles[..., 0])
        quantiles, groups, truth = quantiles[use], _group(windows)[use], windows.truth()[use]
        misses = (truth[:, None] - at_levels(quantiles, levels, _GRID)) / _width(quantiles, levels)

        def offset(rows: Floats) -> Floats:
            """The finite-sample rank, which errs outward on both sides."""
            grid, count = np.array(_GRID), len(rows)
            rank = np.where(grid < 0.5, np.floor((count + 1) * grid), np.ceil((count + 1) * grid))
            return np.sort(rows, axis=0)[np.clip(rank.astype(int), 1, count) - 1, np.arange(len(grid))]

        offsets = np.tile(offset(misses), (LEAD_GROUPS * SUN_GROUPS, 1))
        for group in np.unique(groups):
            own = misses[groups == group]
            offsets[group] += (offset(own) - offsets[group]) * len(own) / (len(own) + _TRUSTED_ROWS)
        return cls(offsets.astype(np.float32))

    def apply(self, windows: Windows, quantiles: Floats, levels: tuple[float, ...], wanted: Sequence[float]) -> Floats:
        """Return calibrated quantiles [window, step, wanted]."""
        offsets = at_levels(self.offsets, _GRID, wanted)[_group(windows)]
        return at_levels(quantiles, levels, wanted) + offsets * _width(quantiles, levels)


def _group(windows: Windows) -> Ints:
    return lead_group(windows) * SUN_GROUPS + sun_group(windows)


def _width(quantiles: Floats, levels: tuple[float, ...]) -> Floats:
    return (quantiles[..., levels.index(0.95)] - quantiles[..., levels.index(0.05)] + 0.005)[..., None]
