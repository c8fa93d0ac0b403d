"""What is left of a window's inputs when some are withheld, as a request that lacked them would have it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pvlib
from numpy.typing import NDArray

from pvray.arrays import Bools, Floats
from pvray.data.quality.faults import IRRADIANCES
from pvray.experiment.source import POWER_FORECAST
from pvray.features.columns import stack
from pvray.features.flat import Flat
from pvray.features.layout import Layout, history_steps, margin_steps
from pvray.features.recent import WEEK_POWERS, daily_features, daily_names, recent_features, recent_names
from pvray.features.weather import ANOMALIES, MEAN_DISTANCE_DAY, weather_names
from pvray.weather.provider import AGE

_OF_THE_WEATHER = ("yield_", "miss_", "week_yield", *(f"week_{name}" for name in ANOMALIES))
"""How the names of the summaries begin that rest on past weather forecasts."""
_OF_OTHER_VARIABLES = ("sky_", "efficiency_", *(f"week_{name}" for name in ANOMALIES))
"""The same for those that rest on more than the power and the forecast of irradiance."""

_OF_IRRADIANCE = ("ghi", "poa_global", "sky_index", "sun_power", "diffuse_share", AGE, POWER_FORECAST)


def other_variables(layout: Layout) -> Bools:
    """[weather_names], whether it is more than the forecast of irradiance or of power."""
    return ~_beginning_with(weather_names(layout.forecast), _OF_IRRADIANCE)


def irradiance_alone(layout: Layout, weather: Floats, elevation: Floats) -> Floats:
    """Remove the other variables from `weather` [..., weather_names]. The diffuse share is then an estimate."""
    names, left = weather_names(layout.forecast), np.where(other_variables(layout), np.nan, weather)
    if "diffuse_share" in names:
        ghi = np.maximum(weather[..., names.index("ghi")], 0)
        dhi = pvlib.irradiance.erbs(ghi, 90 - elevation, MEAN_DISTANCE_DAY)["dhi"]
        left[..., names.index("diffuse_share")] = (dhi + 1) / (ghi + 1)
    return left


def unmeasured(layout: Layout, night: Bools) -> Floats:
    """[..., power and observed], what is known at steps that the logger did not report: the night's zeros."""
    zero_at_night = np.isin(("power", *layout.observed), ("power", *IRRADIANCES))
    return np.where(night[..., None] & zero_at_night, 0, np.nan).astype(np.float32)


def summaries(layout: Layout, flat: Flat, index: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return what is left of [window, recent_names], and of [window, step of the last day, daily_names]."""
    last_day = index["origin"][:, None] + np.arange(1 - layout.steps_per_day, 1)
    recent, daily = flat.recent[index["origin"]], flat.daily[last_day]

    no_history = index["meter_gap"] >= history_steps(layout.step_seconds)
    recent[no_history] = np.nan
    of_power, of_yield = (np.isin(daily_names(layout), names) for names in (WEEK_POWERS, "week_yield"))
    at_night = np.where(flat.night[last_day[no_history], None] & of_power, 0, np.nan)
    daily[no_history] = np.where(of_power | of_yield, at_night, daily[no_history])
    for at in np.flatnonzero((index["meter_gap"] > 0) & ~no_history):
        recent[at], daily[at] = _after_a_silence(layout, flat, index[at])

    weather_ends = index["first"] + layout.steps + margin_steps(layout.step_seconds) - index["weather_gap"]
    for lacking, starts in (
        (weather_ends <= index["origin"], _OF_THE_WEATHER),
        (index["only_irradiance"], _OF_OTHER_VARIABLES),
    ):
        recent[lacking] = np.where(_beginning_with(recent_names(layout), starts), np.nan, recent[lacking])
        daily[lacking] = np.where(_beginning_with(daily_names(layout), starts), np.nan, daily[lacking])
    return recent, daily


def _after_a_silence(layout: Layout, flat: Flat, window: Any) -> tuple[Floats, Floats]:
    """Sum up one window's history anew, without its newest measurements."""
    step, end, gap = layout.step_seconds, window["origin"] + 1, window["meter_gap"]
    history = slice(max(end - history_steps(step), window["start"]), end)
    power = np.where(flat.delay[history, 0] > 0, np.nan, flat.past[history, 0])
    power[-gap:] = unmeasured(layout, flat.night[history][-gap:])[:, 0]

    forecast = dict(zip(weather_names(layout.forecast), flat.past_forecasts[history].T, strict=True))
    count, last = len(power), range(len(power) - 1, len(power))
    daily = daily_features(step, power, forecast, last)
    recent = recent_features(step, power, flat.past[history, -1], daily, {}, forecast, last)
    last_day = stack(daily, daily_names(layout), count)[-layout.steps_per_day :]
    return stack(recent, recent_names(layout), count)[-1], last_day


def _beginning_with(names: Sequence[str], starts: tuple[str, ...]) -> Bools:
    return np.array([name.startswith(starts) for name in names], bool)
