"""Training windows with some inputs withheld, from which a model learns what to do when those are missing."""

from dataclasses import replace

import numpy as np

from pvray.features.rows import rows
from pvray.features.windows import Windows

_WITHOUT_NEIGHBOURS = 0.15
_WITHOUT_HISTORY = 0.05


def with_inputs_withheld(windows: Windows, seed: int) -> Windows:
    """Silence the neighbours of some windows. In a fleet, also let a few be those of a plant that has no history."""
    in_fleet = len(np.unique(windows.plant)) > 1
    draws = np.random.default_rng(seed).random((2, len(windows)))
    silent = (draws[0] < _WITHOUT_NEIGHBOURS) & windows.layout.neighbours
    unmeasured = (draws[1] < _WITHOUT_HISTORY) & (in_fleet and windows.layout.recent_power)
    if not (changed := silent | unmeasured).any():
        return windows

    index = windows.index.copy()
    index["silent"], index["unmeasured"] = silent, unmeasured
    table = rows(windows).copy()
    table[changed] = rows(replace(windows, index=index[changed], derived={}))
    return replace(windows, index=index, derived=windows.derived | {"rows": table})
