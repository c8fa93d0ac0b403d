"""The conditions by which scores are broken down."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pvray.arrays import Floats, Ints
from pvray.features.timeline import stamps
from pvray.features.windows import Windows
from pvray.values import zone

SEASONS = ("winter", "spring", "summer", "autumn")
WEATHER_TYPES = ("stable", "fluctuating", "abrupt", "unclassed")

_BRIGHT = 0.2  # clear-sky power per unit, under which the index follows the horizon more than the clouds
_STABLE_SWING = 0.05
_ABRUPT_JUMP = 0.4


class Conditions(NamedTuple):
    """One value for each scored target of one plant."""

    day: NDArray[np.datetime64]
    """In the plant's time."""
    hour: Ints
    """Tells apart the clock hours, and the forecasts that cover them."""
    lead_hours: Ints
    season: NDArray[np.str_]
    weather: NDArray[np.str_]


def conditions(windows: Windows) -> Conditions:
    site, scored = windows.sites[0], windows.scored()
    middle = windows.time()[scored] + round(site.seconds_to_middle)
    local = stamps(middle).tz_convert(zone(site.timezone)).tz_localize(None)
    day = local.to_numpy().astype("datetime64[D]")
    index = pd.Series(clear_sky_index(windows.truth()[scored], windows.solar("clear_power")[scored]), middle)
    once = ~index.index.duplicated()
    types = index[once].groupby(day[once]).agg(lambda values: weather_type(values.sort_index().to_numpy()))
    return Conditions(
        day=day,
        hour=np.nonzero(scored)[0] * 10**7 + local.asi8 // (3600 * 10**9),
        lead_hours=np.ceil(windows.hours_ahead()[scored] - 1e-4).astype(int),
        season=np.array(SEASONS)[(local.month.to_numpy() // 3 + 2 * (site.latitude < 0)) % 4],
        weather=types.reindex(day).to_numpy(str),
    )


def clear_sky_index(power: Floats, clear_power: Floats) -> Floats:
    """Divide power by the clear sky's, both per unit of capacity. It is NaN under a low sun."""
    return np.where(clear_power > _BRIGHT, power / np.maximum(clear_power, _BRIGHT), np.nan)


def weather_type(index: Floats) -> str:
    """Class a day by the steps of its measured clear-sky index: any jump of 0.4, else a mean step over 0.05."""
    steps = np.abs(np.diff(index[np.isfinite(index)])).round(6)
    if not len(steps):
        return "unclassed"
    if steps.max() >= _ABRUPT_JUMP:
        return "abrupt"
    return "fluctuating" if steps.mean().round(6) > _STABLE_SWING else "stable"
