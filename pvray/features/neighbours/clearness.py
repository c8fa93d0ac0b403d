"""A plant's meter as a sensor of the sky.

Its clearness is its power over its own best of the last week at that time of day. Unlike the clear-sky index, that
needs neither its orientation, nor its shading, nor its capacity.
"""

from dataclasses import dataclass

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.recent import delayed, trailing_ratios
from pvray.features.schedule import DAY, on_grid
from pvray.features.timeline import Readings
from pvray.site import Site

MEASURES = ("now", "hour", "three_hours", "day", "trend")
"""The clearness over the last 15 minutes and over three longer spans, and its change from the hour before."""

_HOUR = 3600
_OLDEST_SECONDS = _HOUR  # for a feed that lags behind its latency
_HISTORY_SECONDS = 8 * DAY + 3 * _HOUR
_DIM = 0.04  # per unit. A week's best under this is twilight
_MOST_CLEARNESS = 1.5
_MOST_POWER = 3.0  # per unit
_SPIKE = 2.5
_FLAT = 0.001


def history_needed(site: Site, first_issue: int, last_issue: int) -> tuple[int, int]:
    """Return the first and last stamp of a neighbour's power that forecasts issued in this span can depend on."""
    first, last = on_grid(site, np.array([first_issue - _HISTORY_SECONDS, last_issue]) - site.seconds_to_arrive)
    return int(first), int(last)


@dataclass(frozen=True)
class Clearness:
    site: Site
    start: int
    values: Floats
    """[step, MEASURES] from the stamp `start`. Each row trails, and is NaN where its own reading tells nothing."""

    @classmethod
    def of(cls, site: Site, measured: Readings, span: tuple[int, int]) -> "Clearness":
        """Take the `power_kw` of the readings as they were read, from the first stamp of `span` to its last."""
        start, step = span[0], site.step_seconds
        count = (span[1] - start) // step + 1
        power_kw = measured.on(start, step, count).get("power_kw", np.full(count, np.nan, np.float32))
        power = _plausible(power_kw / np.float32(site.unit_kw), step)
        best = _weeks_best(power, DAY // step)
        power = np.where((best > _DIM) & (power < _SPIKE * best), power, np.nan)

        spans = trailing_ratios(power, best, ("15min", "1h", "3h", "1d"), step)
        now, hour, three_hours, day = np.minimum(spans, _MOST_CLEARNESS)
        values = np.column_stack([now, hour, three_hours, day, hour - delayed(hour, _HOUR // step)])
        values[np.isnan(power)] = np.nan
        return cls(site, start, values)

    def known_at(self, issued_at: Ints) -> tuple[Floats, Ints]:
        """Return the newest values [issue, MEASURES] that had arrived at each issue time, and their age in seconds."""
        site, step = self.site, self.site.step_seconds
        due = (on_grid(site, issued_at - site.seconds_to_arrive) - self.start) // step
        measured = np.flatnonzero(np.isfinite(self.values[:, 0]))
        newest = np.append(measured, -1)[np.searchsorted(measured, due, side="right") - 1]
        fresh = (newest >= 0) & ((due - newest) * step <= _OLDEST_SECONDS)
        age = issued_at - (self.start + newest * step + site.seconds_to_complete)
        return np.where(fresh[:, None], self.values[newest], np.nan), age


def _plausible(power: Floats, step_seconds: int) -> Floats:
    """Mask what is no cloud's doing: codes for no value, an outage's zeros, a stuck meter, a plant held at a limit."""
    flat = np.abs(power - delayed(power, 1)) <= _FLAT * power * step_seconds / _HOUR
    return np.where((power > 0) & (power < _MOST_POWER) & ~flat, power, np.nan)


def _weeks_best(power: Floats, steps_per_day: int) -> Floats:
    """Return the second highest power at each time of day in the week before, since the highest may be a fault."""
    week = np.array([delayed(power, days * steps_per_day) for days in range(1, 8)])
    return -np.sort(-week, axis=0)[1]  # gaps sort last
