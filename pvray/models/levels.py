"""Reading quantiles at other levels than those that were fitted."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pvray.arrays import Floats


def at_levels(quantiles: Floats, fitted: Sequence[float], wanted: Sequence[float]) -> Floats:
    """Interpolate [..., fitted] to [..., wanted] along the normal scale, and extend the tails the same way."""
    if tuple(fitted) == tuple(wanted):
        return quantiles
    below, share = _neighbours(tuple(fitted), tuple(wanted))
    return quantiles[..., below] * (1 - share) + quantiles[..., below + 1] * share


@lru_cache(maxsize=64)
def _neighbours(fitted: tuple[float, ...], wanted: tuple[float, ...]) -> tuple[np.ndarray, Floats]:
    known, asked = ndtri(fitted), ndtri(wanted)
    below = np.clip(np.searchsorted(known, asked) - 1, 0, len(known) - 2)
    return below, ((asked - known[below]) / np.diff(known)[below]).astype(np.float32)
