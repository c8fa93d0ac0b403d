"""Holding readings against the plant's size, and against what is stored, before they may replace anything."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.experiment.source import CURTAILED
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.forecasting.checks import iso
from pvray.site import Site
from pvray.sky import sky
from pvray.sources.contract import NOTHING

_MOST = 5
"""Times the plant's size. Up to here, output may be that of a plant that has grown."""
_PRODUCING = 0.02  # of the plant's size
_OTHER_UNIT = 30  # a ratio between two readings of one step that no correction explains
_IMPOSSIBLE_SHARE = 0.25
_A_THOUSANDTH = 0.0012
_HIGH_SUN, _FEWEST_HOURS = 15, 3


class Verdict(NamedTuple):
    accepted: Readings
    set_aside: Readings
    reason: str | None
    """For the status: why some are set aside, unless that is a stray value of days ago."""


def screen_readings(site: Site, given: Readings, stored: Readings, now: int) -> Verdict:
    """Set aside power that cannot be right. If it shows another unit, so is all that the readings would change."""
    if "power_kw" not in given.columns or not len(given.time):
        return Verdict(given, NOTHING, None)
    size, power = max(site.limit_kw, site.capacity_kw), given.columns["power_kw"]
    first, step = int(given.time.min()), site.step_seconds
    rows = (given.time - first) // step
    old = stored.on(first, step, int(rows.max()) + 1).get("power_kw", np.full(rows.max() + 1, np.nan))[rows]

    impossible = (power > _MOST * size) | (power < -0.1 * size)
    changes = np.isfinite(power) & (power != old) & (power != 0)
    unit = _other_unit(power, old, changes, impossible, size)
    aside = changes if unit else impossible
    if not aside.any():
        return Verdict(given, NOTHING, None)

    worst = np.flatnonzero(aside)[np.argmax(np.abs(power[aside]))]
    example = f"{power[worst]:,.4g} kW at {iso(given.time[worst])}, for a plant of {site.capacity_kw:g} kW"
    reason = None
    if unit:
        reason = f"{aside.sum():,} readings are set aside, since {unit} ({example}). Check the unit of the export."
    elif given.time[aside].max() > now - DAY:
        reason = f"Impossible power is set aside ({example}). Check the meter."
    voided = {
        name: np.where(aside, np.nan, given.columns[name]) for name in ("power_kw", CURTAILED) if name in given.columns
    }
    set_aside = Readings(given.time[aside], {"power_kw": power[aside]})
    return Verdict(given._replace(columns={**given.columns, **voided}), set_aside, reason)


def thousandth_of_usual(site: Site, last_day: Readings) -> str | None:
    """Notice output that is in MW and taken for kW, where nothing stored shows it. Snow mostly gives plain zeros."""
    if "power_kw" not in last_day.columns or not len(last_day.time):
        return None
    power, size = last_day.columns["power_kw"], max(site.limit_kw, site.capacity_kw)
    sunlit = power[(sky(site, int(last_day.time[0]), len(power)).elevation > _HIGH_SUN) & np.isfinite(power)]
    newest = sunlit[-_FEWEST_HOURS * 3600 // site.step_seconds :]
    if (
        len(newest) * site.step_seconds < _FEWEST_HOURS * 3600
        or not ((newest > 0) & (newest < _A_THOUSANDTH * size)).all()
    ):
        return None
    return (
        f"For hours of daylight the power has been about a thousandth of the usual, at most {newest.max():.2g} kW. "
        "Unless snow covers the panels, check the unit of the export."
    )


def _other_unit(power: Floats, old: Floats, changes: Bools, impossible: Bools, size: float) -> str | None:
    was_sound = changes & (old > _PRODUCING * size) & (old <= _MOST * size)
    if was_sound.sum() >= 3:
        ratio = float(np.median(power[was_sound] / old[was_sound]))
        if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
            return f"they are {ratio:,.4g} times those that are stored"
    if impossible.sum() >= 3 and impossible.sum() > _IMPOSSIBLE_SHARE * changes.sum():
        return "most of them are impossible" if impossible.sum() > changes.sum() / 2 else "many of them are impossible"
    return None
