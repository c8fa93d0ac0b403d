"""Find where a logger went from kW to W or the like, under one header, and convert the part that is off."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Bools, Floats, Ints
from pvray.data.gathering import moment
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.site.envelope import solar_noon
from pvray.errors import UserError

_THOUSAND = 1000.0
_FEWEST_READINGS = 4
"""Of a day, above zero. Its level is the last of so many from the top, which no stray value decides."""
_SEASONS = 4.0
"""The weather and the season may move a day's level by this factor, beside the unit."""
_NEAR_DAYS = 10
_SMALLEST_PLANT_KW = 0.05


class InOneUnit(NamedTuple):
    kw: Floats
    last_factor: float
    """What the newest readings were multiplied by."""
    findings: tuple[Finding, ...] = ()


def in_one_unit(name: str, middles: Floats, kw: Floats, capacity_kw: float | None, likely_factor: float) -> InOneUnit:
    """Convert the days that are a thousand times too large or too small for the plant's capacity.

    `middles` are the steps' in seconds since 1970. `likely_factor` serves a file that is too short to show a change.
    """
    unchanged = InOneUnit(kw * likely_factor, likely_factor)
    positive = kw[kw > 0]
    if len(positive) < 2 * _FEWEST_READINGS or positive.max() < _THOUSAND / _SEASONS * np.quantile(positive, 0.02):
        return unchanged
    # Every day has the same say in when noon is, whatever its unit.
    noon = solar_noon(middles, (kw > 0.02 * _by_day(kw, middles // DAY).transform("max").to_numpy()).astype(float))
    day = ((middles - noon + DAY / 2) // DAY).astype(np.int64)
    levels = _levels(kw, day)
    high = _high_days(levels)
    if high is None:
        return unchanged
    is_high = high.reindex(np.arange(day[0], day[-1] + 1)).ffill().bfill().to_numpy()[day - day[0]] > 0
    if not _follow_the_same_sun(middles, kw / levels.reindex(day).to_numpy(), is_high):
        return unchanged

    changes = np.flatnonzero(np.diff(is_high)) + 1
    when = moment(middles[changes[0]])[:10]
    low_kw, high_kw = (float(levels[high == side].quantile(0.9)) for side in (0, 1))
    problem = f"On about {when} the readings become a thousand times {'larger' if is_high[changes[0]] else 'smaller'}"
    if capacity_kw is None and low_kw >= _SMALLEST_PLANT_KW:
        raise UserError(
            f"{name}: {problem[0].lower()}{problem[1:]}, so their unit has changed. Set capacity_kw (--capacity), "
            f"which tells whether the plant gives about {low_kw:.3g} or {high_kw:.3g} kW."
        )
    high_is_right = capacity_kw is None or abs(np.log(high_kw / capacity_kw)) < abs(np.log(low_kw / capacity_kw))
    factor = np.where(is_high, 1, _THOUSAND) if high_is_right else np.where(is_high, 1 / _THOUSAND, 1)
    converted = kw * factor
    for change in changes:
        converted[_in_doubt(kw, day, int(change), is_high, low_kw)] = np.nan
    message = (
        f"{problem}, so their unit has changed. The {'smaller' if high_is_right else 'larger'} ones are converted, "
        f"and good days then reach about {high_kw if high_is_right else low_kw:.3g} kW. If not, correct capacity_kw."
    )
    finding = Finding(kind="unit_change", rows=int((np.isfinite(kw) & (factor != 1)).sum()), message=message)
    return InOneUnit(converted, float(factor[-1]), (finding,))


def _by_day(kw: Floats, day: Ints | Floats) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(kw).groupby(day)


def _levels(kw: Floats, day: Ints) -> pd.Series:
    producing = np.flatnonzero(kw > 0)
    producing = producing[np.argsort(-kw[producing], kind="stable")]
    rank = _by_day(kw[producing], day[producing]).cumcount().to_numpy()
    chosen = producing[rank == _FEWEST_READINGS - 1]
    return pd.Series(kw[chosen], day[chosen]).sort_index()


def _high_days(levels: pd.Series) -> pd.Series | None:
    """Give 1 to the days in the smaller unit and 0 to the others, if the plant's level jumps by about a thousand."""
    if len(levels) < 2:
        return None
    top = levels.quantile(0.99, interpolation="higher")
    high = (levels > top / 100).to_numpy(copy=True)
    bounds = [0, *(np.flatnonzero(np.diff(high)) + 1), len(high)]
    for start, end in pairwise(bounds):
        if high[start]:
            continue
        near = np.zeros(len(high), bool)
        for border in {start, end} - {0, len(high)}:
            near[max(border - _NEAR_DAYS, 0) : border + _NEAR_DAYS] = True
        jump = levels[near & high].max() / levels.iloc[start:end][near[start:end]].max()
        # Snow or a fault can take nearly all for some days, and the plant then returns.
        returns_soon = start > 0 and end < len(high) and end - start < 14
        fewest = 1 if start == 0 else 2
        if returns_soon or end - start < fewest or not _THOUSAND / _SEASONS < jump < _THOUSAND * _SEASONS:
            high[start:end] = True
    return None if high.all() else pd.Series(high.astype(float), levels.index)


def _follow_the_same_sun(middles: Floats, shares: Floats, is_high: Bools) -> bool:
    """Tell a day in another unit from the noise or the standby power of a plant that is off."""
    hour = middles % DAY // 3600
    low, high = (_by_day(shares[side].clip(-2, 2), hour[side]).mean() for side in (~is_high, is_high))
    low, high = (profile.reindex(np.arange(24.0)).fillna(0) for profile in (low, high))
    return bool(low.std() > 0.15 and high.std() > 0 and low.corr(high) > 0.8)


def _in_doubt(kw: Floats, day: Ints, change: int, is_high: Bools, low_kw: float) -> Ints:
    """List the steps round a change that could be in either unit, since it may have come in the middle of a day."""
    rises = bool(is_high[change])
    rows = np.flatnonzero(np.abs(day - day[change] + 0.5) < 1)
    rows = rows if rises else rows[::-1]
    surely_high = kw[rows] > _SEASONS * low_kw
    if not surely_high.any():
        return rows[:0]
    # From the low side toward the high: the first sure value lies in one of the two days.
    first = int(surely_high.argmax())
    doubtful = rows[:first] if is_high[rows[first]] else rows[first:]
    doubtful = doubtful[day[doubtful] == day[rows[first]]]
    return np.asarray(doubtful[kw[doubtful] != 0])
