"""Targets grouped by lead time and by the sun's height."""

import numpy as np

from pvray.arrays import Ints
from pvray.features.windows import Windows

_LEAD_HOURS = np.array([0.5, 1, 2, 6, 48])
_ELEVATIONS = np.array([10, 25])

LEAD_GROUPS = len(_LEAD_HOURS) + 1
SUN_GROUPS = len(_ELEVATIONS) + 1


def lead_group(windows: Windows) -> Ints:
    """[window, step]"""
    return np.searchsorted(_LEAD_HOURS, windows.lead_hours())


def sun_group(windows: Windows) -> Ints:
    """[window, step]"""
    return np.searchsorted(_ELEVATIONS, windows.solar("elevation"))
