"""How long a meter has been silent. A night is no silence, since many loggers rest then."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Ints

SILENT_DAYLIGHT_SECONDS = 3 * 3600


class Silence(NamedTuple):
    """Both fields are [time]."""

    last_reading: Ints
    """The row of the newest reading by day, or -1 before the first."""
    daylight_seconds: Ints
    """Counted from the first row."""

    @classmethod
    def of(cls, measured: Bools, night: Bools, step_seconds: int) -> "Silence":
        last = np.maximum.accumulate(np.where(measured & ~night, np.arange(len(measured)), -1))
        return cls(last, np.cumsum(~night) * step_seconds)

    def holds_at(self, rows: Ints, heard_until: Ints | None = None) -> Bools:
        """Whether the meter counts as silent at `rows`, going by its readings up to `heard_until` or up to then."""
        last = self.last_reading[rows if heard_until is None else heard_until]
        return (last < 0) | (self.daylight_seconds[rows] - self.daylight_seconds[last] >= SILENT_DAYLIGHT_SECONDS)
