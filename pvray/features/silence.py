"""How long a meter has been silent. A night is no silence, since many loggers rest then."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Ints

SILENT_DAYLIGHT_SECONDS = 3 * 3600


class Silence(NamedTuple):
    """Both fields are [time]."""

    last_reading: Ints
    """The row of the newest reading by day, or -1 before the first."""
    is_silent: Bools
    """Whether there has been no such reading yet, or `SILENT_DAYLIGHT_SECONDS` of daylight have passed since."""


def silence(measured: Bools, night: Bools, step_seconds: int) -> Silence:
    last = np.maximum.accumulate(np.where(measured & ~night, np.arange(len(measured)), -1))
    daylight = np.cumsum(~night) * step_seconds
    return Silence(last, (last < 0) | (daylight - daylight[last] >= SILENT_DAYLIGHT_SECONDS))
