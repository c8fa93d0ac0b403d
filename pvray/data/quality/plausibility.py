"""Check that a series could be the output of a photovoltaic plant at all, whatever its clock and position."""

import numpy as np

from pvray.arrays import Floats
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.site.envelope import solar_noon

_HOUR = 3600
_MOST_AT_NIGHT = 0.1
"""The share of the energy in the eight hours round midnight. A flat load has a third, and Tromsø in June about 0.07."""
_MOST_FULL_HOURS = 14
"""Of a day, at capacity. A tracker in a desert summer reaches about 12."""


def check_plausible(middles: Floats, power: Floats, step: int, capacity_kw: float | None) -> list[Finding]:
    """Weigh the energy against daylight and capacity. `middles` are the intervals' in seconds, `power` is in kW."""
    known = np.isfinite(power)
    middles, power = middles[known], power[known]
    if not (power > 0).any():
        return []
    # A stray code for no value must not decide.
    bound = 2 * np.quantile(np.abs(power[power != 0]), 0.95)
    power = power.clip(-bound, bound)
    fed = power.clip(min=0)
    problem = _negative(power, fed) or _only_rising(middles, fed) or _at_night(middles, fed)
    problem = problem or _too_much(middles, fed, step, capacity_kw)
    return [Finding(kind="implausible", rows=len(power), message=problem)] if problem else []


def _negative(power: Floats, fed: Floats) -> str | None:
    if (share := (fed - power).sum() / np.abs(power).sum()) < 0.15:
        return None
    return (
        f"{share:.0%} of the energy is negative, as at a meter that nets output against use. "
        "Check source.power.column, or set source.power.scale to -1 if output is counted as negative."
    )


def _at_night(middles: Floats, fed: Floats) -> str | None:
    if np.ptp(middles) < 0.9 * DAY:
        return None
    from_noon = np.abs((middles - solar_noon(middles, fed) + DAY / 2) % DAY - DAY / 2)
    if (share := fed[from_noon > 8 * _HOUR].sum() / fed.sum()) < _MOST_AT_NIGHT:
        return None
    return (
        f"{share:.0%} of the energy falls in the night, whichever zone is assumed. This may be consumption, a battery "
        "or a running total. Check source.power.column, source.power.unit and source.power.counter."
    )


def _too_much(middles: Floats, fed: Floats, step: int, capacity_kw: float | None) -> str | None:
    days = ((middles - solar_noon(middles, fed) + DAY / 2) // DAY).astype(np.int64)
    daily = np.bincount(days - days.min(), fed) * step / _HOUR
    good_day = float(np.quantile(daily[daily > 0], 0.9))
    if capacity_kw is not None and good_day > _MOST_FULL_HOURS * capacity_kw:
        return (
            f"A good day gives {good_day:,.0f} kWh, which {capacity_kw:g} kW cannot make in a day's light. "
            "Check capacity_kw, source.power.unit and source.power.counter."
        )
    return None


def _only_rising(middles: Floats, fed: Floats) -> str | None:
    changes = np.diff(fed)[np.diff(fed) != 0]
    if len(changes) < 20 or np.ptp(middles) < DAY / 2 or (changes > 0).mean() < 0.85:
        return None
    return "The values rise all day, as a running total does. Check source.power.unit and source.power.counter."
