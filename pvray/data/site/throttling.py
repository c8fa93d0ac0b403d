"""Plants that are held to what the house and its battery take, so that nothing is exported."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.site import Site
from pvray.sky import sky

_BRIGHT = 0.15
"""Clear-sky power per unit."""
_FEWEST_DAYS = 10
_MONTH = 30
_COLLAPSE = 0.4
"""The share of the mornings' clear-sky index that a throttled plant's good afternoons stay under."""


class _SolarDays(NamedTuple):
    """[day, step] from solar midnight. Power is per unit of the stated capacity."""

    power: Floats
    clear_poa: Floats
    clear_ghi: Floats
    hour: Floats

    @classmethod
    def of(cls, site: Site, start: int, power_kw: Floats) -> "_SolarDays":
        per_day = DAY // site.step_seconds
        before = (start + round(240 * site.longitude)) % DAY // site.step_seconds
        padded = np.pad(power_kw, (before, -(before + len(power_kw)) % per_day), constant_values=np.nan)
        sun = sky(site, start - before * site.step_seconds, len(padded))
        columns = (padded / site.capacity_kw, sun.clear_poa / 1000, sun.clear_ghi / 1000, sun.solar_hour)
        return cls(*(column.reshape(-1, per_day) for column in columns))

    def clear_index(self, rows: Bools, clear: Floats) -> Floats:
        """[day], the clear-sky index of the marked steps; NaN for a day that has none."""
        rows = rows & np.isfinite(self.power) & (clear > _BRIGHT)
        given, possible = np.where(rows, self.power, 0).sum(axis=1), np.where(rows, clear, 0).sum(axis=1)
        return np.divide(given, possible, out=np.full(len(given), np.nan), where=possible > 0)


def is_throttled(site: Site, start: int, power_kw: Floats) -> bool:
    """Tell whether a plant's curtailment follows the sun, so that what is left of its readings is mostly dull weather.

    `power_kw` has a value for each step from the stamp `start`, and NaN where it was curtailed.
    """
    days = _SolarDays.of(site, start, power_kw)
    high_sun = days.clear_poa > np.maximum(days.clear_poa.max(axis=1, keepdims=True) / 2, _BRIGHT)
    logged = ((days.clear_ghi > 0) & np.isfinite(days.power)).any(axis=1) & high_sun.any(axis=1)
    held = (high_sun & np.isnan(days.power)).sum(axis=1)[logged] / high_sun.sum(axis=1)[logged]
    if len(held) < _FEWEST_DAYS or held.mean() < 0.1:
        return False
    if (held < 0.1).mean() < 0.1:
        return True
    mornings = days.clear_index(days.hour < 10, days.clear_poa)[logged]
    on_held, on_free = (mornings[np.isfinite(mornings) & side] for side in (held >= 0.1, held < 0.1))
    if not len(on_held) or not len(on_free):
        return True
    return bool(on_held.mean() > 1.3 * on_free.mean())


def throttled_finding(power_kw: Floats) -> Finding:
    message = (
        "The plant is curtailed whenever the sun is good. Forecasts are of the power that it could give, which is "
        "estimated from the readings just before each curtailment. Scores cover only the times at which it ran free."
    )
    return Finding(kind="throttled", rows=int(np.isnan(power_kw).sum()), message=message)


def likely_zero_export(site: Site, start: int, power_kw: Floats) -> list[Finding]:
    """Report a plant whose sunny mornings are followed, month after month, by afternoons with little output."""
    if site.throttled_until is not None or site.has_plateau:  # a fixed limit has a finding of its own
        return []
    days = _SolarDays.of(site, start, power_kw)
    afternoon = (days.hour >= 12) & (days.hour < 15.5)
    # A roof that faces east may be stated wrongly or rightly, so the afternoon must be low by both yardsticks.
    afternoons = np.fmax(days.clear_index(afternoon, days.clear_poa), days.clear_index(afternoon, days.clear_ghi))
    hours = (days.clear_index((days.hour >= hour) & (days.hour < hour + 1), days.clear_poa) for hour in range(4, 11))
    mornings = np.minimum(np.fmax.reduce(list(hours)), 1)
    known = np.isfinite(mornings) & (afternoons > 0)
    if known.sum() < _FEWEST_DAYS:
        return []
    months = np.array_split(np.flatnonzero(known), max(known.sum() // _MONTH, 1))
    low = [np.quantile(afternoons[m], 0.75) < _COLLAPSE * np.quantile(mornings[m], 0.75) for m in months]
    if sum(low) < min(3, len(low) / 2) or np.mean(low) < 0.25:
        return []
    message = (
        "On sunny days, output falls far below what the morning promised, as where a plant may not export and is held "
        "to the house's consumption. Forecasts are of these readings. For the power that the panels could give, name a "
        "column that marks the throttled times under source.curtailed. Deep shade from noon on looks the same."
    )
    return [Finding(kind="export_limit", rows=int((afternoon & known[:, None]).sum()), message=message)]
