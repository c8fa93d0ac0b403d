"""A plant that a run has not seen. Its size is first taken from the fleet's, and then from its own history."""

from collections.abc import Iterable

import numpy as np

from pvray.data.site.effective_capacity import effective_capacity
from pvray.features.schedule import DAY, on_grid
from pvray.features.timeline import Readings
from pvray.site import PRESENT_RULES, Site

NEW_PLANT_RULES = PRESENT_RULES.model_copy(update={"follows_size": False})
"""Its size is judged anew at each forecast, so there are no changes of it to follow."""

_DAYS = 8
_CLOUDY_WEEK = 0.8
"""The share of its effective capacity that a plant shows in a week without a clear day."""
_MOST_OF_CAPACITY = 3.0


def usual_share(fleet: Iterable[Site]) -> float:
    """Return the median of the plants' effective capacities over their stated ones."""
    shares = [site.effective_kw / site.capacity_kw for site in fleet if site.effective_kw]
    return float(np.median(shares)) if shares else 1.0


def sized_by_history(site: Site, measured: Readings, now: int) -> Site:
    """Correct a new plant's effective capacity and its limit by the last eight days that had arrived by `now`.

    Clouds only take away, so the plant is at least as large as it has shown, and may be somewhat larger.
    """
    if "power_kw" not in measured.columns:
        return site
    count = _DAYS * DAY // site.step_seconds
    start = int(on_grid(site, np.array(now - site.seconds_to_arrive))) - (count - 1) * site.step_seconds
    power_kw = measured.on(start, site.step_seconds, count)["power_kw"]
    power_kw[power_kw > _MOST_OF_CAPACITY * site.capacity_kw] = np.nan
    if (shown_kw := effective_capacity(site, start, power_kw)) is None:
        return site
    effective_kw = float(np.clip(site.unit_kw, shown_kw, shown_kw / _CLOUDY_WEEK))
    peak_kw = float(np.quantile(power_kw[power_kw > 0], 0.98))
    return site.model_copy(update={"effective_kw": effective_kw, "limit_kw": max(site.limit_kw, 1.1 * peak_kw)})
