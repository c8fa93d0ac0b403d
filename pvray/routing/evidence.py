"""Whether a challenger is really better than what it would replace, or was lucky with the weather."""

from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from pvray.arrays import Floats
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.routing.objective import Loss

BLOCKS = 8
"""A fold is cut into this many blocks of whole days. Days in a row share their weather, and so do a fleet's plants."""

_LEAST_GAIN = 0.002


def block_losses(windows: Windows, predictions: Floats, loss: Loss) -> Floats:
    """[BLOCKS], from one fold's `predictions` [window, step, value]. A block for which there are no days is NaN."""
    use = windows.scored() & np.isfinite(predictions[..., 0])
    day = np.broadcast_to(windows.issued_at[:, None] // DAY, use.shape)[use]
    days, number = np.unique(day, return_inverse=True)
    truth, predictions = windows.truth()[use], predictions[use]
    blocks = ((number >= low) & (number < high) for low, high in pairwise(np.linspace(0, len(days), BLOCKS + 1)))
    return np.array([loss(truth[rows], predictions[rows]) if rows.any() else np.nan for rows in blocks])


def is_better(challenger: Floats, holder: Floats, confidence: float) -> bool:
    """Compare losses [fold, block]: the challenger must gain in every fold, and by a paired t-test over all blocks."""
    gain = np.ma.masked_invalid(holder - challenger)
    if (count := int(gain.count())) < 3 or (gain.mean(axis=1) <= 0).any():
        return False
    margin = stdtrit(count - 1, confidence) * gain.std(ddof=1) / np.sqrt(count)
    return bool(gain.mean() > max(margin, _LEAST_GAIN * np.nanmean(holder)))
