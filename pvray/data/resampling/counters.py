"""Turn running totals into what was added in each interval, looking only back."""

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.data.parsing.stamps import DAY
from pvray.data.resampling.uneven import SHORTEST_NIGHT, is_gain_of_a_night

_REGISTERS = np.sort(
    [10.0**digits for digits in range(3, 13)] + [2**bits / 10**k for bits in (16, 32) for k in range(4)]
)


def is_counter(seconds: Ints, values: Floats) -> bool | None:
    """Tell a running total from energy per interval, which falls as often as it rises; None if too little shows."""
    readings = values[np.isfinite(values)]
    changes = np.diff(readings)
    changes = changes[changes != 0][:500]
    if len(changes) < 4:
        return None
    rising = (changes > 0).mean()
    if rising < 0.7:
        return False
    # A morning's energy rises as well, but it starts from nothing and lasts less than a day.
    lasting = seconds[-1] - seconds[0] > 0.9 * DAY or readings[0] > 100 * np.median(np.abs(changes))
    return True if rising >= 0.8 and lasting else None


def increments(seconds: Ints, totals: Floats, step: int) -> tuple[Floats, int]:
    """Return what a meter added per hour up to each reading, and how often it reset or rolled over.

    What it added during a gap cannot be placed in time, and stays unknown, unless the gap was a night.
    """
    rows = np.flatnonzero(np.isfinite(totals))
    rates = np.full(len(totals), np.nan)
    if len(rows) < 2:
        return rates, 0
    added, falls = gains(totals[rows])
    elapsed = np.diff(seconds[rows])
    if (long := elapsed >= SHORTEST_NIGHT).any():
        elapsed = np.where(long & is_gain_of_a_night(seconds[rows[1:]], added, elapsed), step, elapsed)
    rates[rows[1:]] = np.where(elapsed <= 1.5 * step, added * (3600 / elapsed.clip(min=1)), np.nan)
    return rates, falls


def gains(totals: Floats) -> tuple[Floats, int]:
    """Return what a meter added from each of its readings to the next, and how often it reset or rolled over."""
    before, now = totals[:-1], totals[1:]
    added = now - before
    fell = added < 0
    previous = np.append(0, added[:-1]).clip(min=0)
    to_full = _REGISTERS[np.searchsorted(_REGISTERS, before).clip(max=len(_REGISTERS) - 1)] - before
    rolled = fell & (to_full >= 0) & (to_full <= 3 * previous) & (before > 20 * previous) & (2 * now < before)
    reset = fell & (now > 0) & (2 * now < before)
    added = np.select([rolled, reset, fell | _back_from_zero(before, now)], [to_full + now, now, np.nan], added)
    return added, int(fell.sum())


def deaccumulated(seconds: Ints, totals: Floats, step: int, restarts: Bools | None) -> Floats:
    """Return what a weather model's sum gained per hour. Without `restarts`, a sum restarts where it falls."""
    added = np.diff(totals, prepend=np.nan)
    elapsed = np.diff(seconds, prepend=seconds[0] - step).clip(min=1)
    if restarts is None:
        # Packing makes a sum wobble a little while nothing is added.
        restarts = added < -0.01 * np.abs(totals - added)
    gained = np.where(restarts, totals / step, np.where(elapsed <= max(step, 6 * 3600), added / elapsed, np.nan))
    return np.maximum(gained * 3600, 0)


def _back_from_zero(before: Floats, now: Floats) -> Bools:
    """Mark where a meter that showed zero while it was offline returns to its total."""
    last_shown = before[np.maximum.accumulate(np.where(before > 0, np.arange(len(before)), 0))]
    return (before == 0) & (last_shown > 0) & (now >= last_shown)
