"""Each member's recent errors, as far as they are known at an issue time."""

import numpy as np

from pvray.arrays import Floats
from pvray.features.schedule import DAY
from pvray.features.windows import Windows

RECENT_SECONDS = 3 * DAY


def recent_errors(windows: Windows, points: Floats) -> Floats:
    """Return [window, member], the mean absolute error per unit over the last three days' completed forecasts.

    `points` is [member, window, step], and each plant's windows are in time order. NaN stands for unknown.
    """
    errors = np.where(windows.scored(), np.abs(points - windows.truth()), np.nan)
    sums = np.stack([np.nansum(errors, axis=-1, dtype=np.float64), np.isfinite(errors).sum(axis=-1)])
    recent = np.full((len(windows), len(points)), np.nan, np.float32)
    complete_at = windows.complete_at()
    for positions in windows.by_plant().values():
        now = windows.issued_at[positions]
        oldest, newest = np.searchsorted(complete_at[positions], [now - RECENT_SECONDS, now], side="right")
        running = np.cumsum(np.insert(sums[..., positions], 0, 0, axis=-1), axis=-1)
        total, count = running[..., newest] - running[..., oldest]
        # Rounded, so that the same figure comes back from a shorter history or through JSON.
        recent[positions] = np.where(count > 0, total / np.maximum(count, 1), np.nan).T.round(4)
    return recent
