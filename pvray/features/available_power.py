"""Estimate what a throttled plant could have given, so that its models have good weather to learn from.

Its readings are censored: the sunnier the day, the sooner they stop. The last reading before each stop, the onset, is
still free. So each curtailed step takes the yield of its own day's onset or, the later it is, of an onset on another
day that had a similar forecast. That is hot-deck imputation, which keeps the spread that the quantiles need.
"""

from collections.abc import Mapping

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.features.solar import index_scale
from pvray.site import Site

_BRIGHT = 0.15
"""Clear-sky power per unit."""
_MEMORY_HOURS = 4
_DONORS = 20
_LEAST_ONSET = 0.25
"""Of the capacity. Without a battery, a plant is throttled long before that, and never shows its yield."""
_USUAL_YIELD = 0.83
"""PVWatts's default losses of 14%, and an inverter of 96%."""
_FORECAST_ERROR = 0.15
"""Of the clear-sky index."""


def estimated_targets(site: Site, time: Ints, columns: Mapping[str, Floats]) -> dict[str, Floats | Bools]:
    """Return a timeline's `truth` and `typical`, with estimates for the steps curtailed before `throttled_until`.

    Later steps keep their truth, which alone is scored in the test period. None of them is learned from.
    """
    truth, clear = columns["truth"], columns["solar.clear_power"]
    past = time < (site.throttled_until or 0)
    day = (time + round(240 * site.longitude)) // 86400
    measured = np.isfinite(truth)
    last = np.maximum.accumulate(np.where(measured, np.arange(len(time)), 0))
    held = np.flatnonzero(past & ~measured & ~columns["night"].astype(bool) & (day == day[last]) & measured[last])
    size = site.stated_size(time)
    promised = columns.get("future.sun_power", clear)
    promised = np.where(np.isfinite(promised), promised, clear)

    onsets = np.unique(last[held])
    onsets = onsets[(clear[onsets] > _BRIGHT) & columns["typical"][onsets].astype(bool)]
    random = np.random.default_rng(0)
    if len(onsets) >= _DONORS and np.quantile((truth / size)[onsets], 0.9) > _LEAST_ONSET:
        hours_on = (time[held] - time[last[held]]) / 3600
        donors = _similar_onsets(promised / index_scale(clear), day, held, onsets, random)
        is_own = np.isin(last[held], onsets) & (random.random(len(held)) < np.exp(-hours_on / _MEMORY_HOURS))
        source = np.where(is_own, last[held], donors)
        # Half of the yardstick is the clear sky, since a forecast of clouds is often wrong.
        yardstick = size * (promised + clear) / 2
        brightest = np.quantile((truth / size / clear.clip(_BRIGHT))[onsets], 0.98)
        estimates = np.minimum(truth[source] * yardstick[held] / yardstick[source], brightest * (size * clear)[held])
    else:
        errors = random.normal(0, _FORECAST_ERROR, int(np.ptp(day)) + 1)[day[held] - day[0]]
        estimates = _USUAL_YIELD * size[held] * np.clip(promised[held] + errors * clear[held], 0, 1.1 * clear[held])

    estimated, typical = truth.copy(), columns["typical"].astype(bool) & past
    estimated[held], typical[held] = np.minimum(estimates, site.limit_kw / site.capacity_kw), True
    return {"truth": estimated, "typical": typical}


def _similar_onsets(index: Floats, day: Ints, held: Ints, onsets: Ints, random: np.random.Generator) -> Ints:
    """Draw for each held step one of the onsets that are nearest in the forecast's clear-sky index and in date."""
    from scipy.spatial import KDTree

    place = np.column_stack([index, day / 300])
    _, nearest = KDTree(place[onsets]).query(place[held], k=_DONORS)
    return np.asarray(onsets[nearest[np.arange(len(held)), random.integers(_DONORS, size=len(held))]])
