"""Closing the gaps inside trailing windows, for transforms that cannot take any."""

from collections.abc import Callable

import numpy as np

from pvray.arrays import Floats


def bridged(signals: Floats) -> Floats:
    """Interpolate the gaps of each of [row, time] from that row alone. A row with no value at all stays NaN."""
    known, time, filled = np.isfinite(signals), np.arange(signals.shape[1]), signals.astype(np.float64)
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        filled[row] = np.interp(time, time[known[row]], filled[row, known[row]])
    return filled


def across_gaps(transform: Callable[[Floats], Floats], signals: Floats, channels: int) -> Floats:
    """Apply a transform from [row, time] to [row, time, channel] to the rows that can be bridged; the rest give NaN."""
    result = np.full((*signals.shape, channels), np.nan, np.float32)
    if (usable := np.isfinite(signals).any(axis=1)).any():
        result[usable] = transform(bridged(signals[usable]))
    return result
