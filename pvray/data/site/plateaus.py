"""Flat stretches in a plant's power: at the top they are a limit, and below it curtailment."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.site import Site
from pvray.sky import sky

_FEWEST_DAYS = 5
_FEWEST_VALUES = 200
"""A meter that shows fewer different values than this is flat for want of digits."""


class Plateau(NamedTuple):
    kw: float
    rows: int
    last_seen: int


def find_plateau(time: Ints, power: Floats, step: int) -> Plateau | None:
    """Readings thin out toward the highest power of a free plant, and pile up under a limit."""
    producing = power[power > 0]
    if len(producing) < 100:
        return None
    top = np.quantile(producing, 0.995)
    on, below = np.abs(power / top - 1) < 0.01, (power > 0.9 * top) & (power < 0.98 * top)
    held = on[1:] & on[:-1]
    days = np.count_nonzero(np.unique(time[1:][held] // DAY, return_counts=True)[1] * step >= 3600)
    if days < _FEWEST_DAYS or on.sum() < 1.25 * below.sum() or (power > 1.03 * top).sum() > 0.02 * on.sum():
        return None
    if not below.any() or len(np.unique(producing)) < _FEWEST_VALUES / 4:
        return None
    return Plateau(float(np.quantile(power[on], 0.99, method="higher")), int(on.sum()), int(time[on][-1]))


def likely_curtailment(site: Site, start: int, power: Floats) -> list[Finding]:
    """Report a level that the plant holds on several days while the sun moves on. A stuck meter's level varies."""
    span = max(2 * 3600 // site.step_seconds, 3)
    if len(power) <= span or len(np.unique(producing := power[power > 0])) < _FEWEST_VALUES:
        return []
    top = np.quantile(producing, 0.99)
    # Every other half of a span is enough to meet each stretch that is half as long again.
    first = np.arange(0, len(power) - span, span // 2)
    stretches = power[first[:, None] + np.arange(span)]
    level = stretches.mean(axis=1)
    flat = (np.ptp(stretches, axis=1) < 0.01 * level) & (level > 0.03 * top) & (level < 0.85 * top)
    first, level = first[flat], level[flat]
    if len(first) < _FEWEST_DAYS:
        return []
    clear = sky(site, start, len(power)).clear_poa[first[:, None] + np.arange(span)]
    moving = (np.ptp(clear, axis=1) > 0.08 * clear.max(axis=1)) & (clear.min(axis=1) > 100)
    first, level = first[moving], level[moving]
    day = (start + first * site.step_seconds + round(240 * site.longitude)) // DAY
    found = [(len(set(day[np.abs(level / kw - 1) < 0.005])), kw) for kw in np.unique(level.round(3))[:500]]
    days, kw = max(found, default=(0, 0.0))
    if days < _FEWEST_DAYS:
        return []
    message = (
        f"Power stays at {kw:.4g} kW for hours on {days} days, whatever the sun does. If it was curtailed, name a "
        "column that marks those times under source.curtailed, or it is learned as weather. For a limit, set limit_kw."
    )
    return [Finding(kind="likely_curtailment", rows=int((np.abs(power / kw - 1) < 0.005).sum()), message=message)]
