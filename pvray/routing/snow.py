"""Allow for panels under snow. Members never learn days without output, so their bands do not.

The risk comes from the weather's snowfall through pvlib's model (Marion et al. 2013,
doi:10.1016/j.solener.2013.07.029), and from the plant's own last day. The latter also covers an outage.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pvlib

from pvray.arrays import Floats
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.models.contract import Prediction

_MOST_RISK = 0.68
"""Above this, the upper end of the 90% band would no longer allow for the snow to slide off."""
_FADING_HOURS = 96
_COVERING_SNOWFALL = 0.3  # cm an hour. Weather models smooth a shower to well under the 1 that is measured.
_TRUST_IN_SNOWFALL = 0.45
_THAW = 3.0  # °C


def snow_risk(windows: Windows) -> Floats:
    """[window, step], the chance that the panels give next to nothing."""
    return windows.derive("snow_risk", _risk)


def under_snow(windows: Windows, forecast: Prediction, levels: Sequence[float]) -> Prediction:
    """Take the lowest quantiles to zero, for about the share of them that the risk says."""
    if not (risk := snow_risk(windows)).any():
        return forecast
    exposed = np.clip((np.array(levels, np.float32) / np.maximum(risk, 1e-6)[..., None] - 0.6) / 0.8, 0, 1)
    return Prediction(forecast.point * (1 - risk), forecast.quantiles * exposed)


def _risk(windows: Windows) -> Floats:
    layout = windows.layout
    if not layout.allows_for_snow or not len(windows):
        return np.zeros((len(windows), layout.steps), np.float32)
    risk = _from_snowfall(windows) if {"snowfall", "temp_air"} <= set(layout.forecast) else np.zeros(1)
    if layout.recent_power:
        risk = np.maximum(risk, _covered_now(windows)[:, None] * np.exp(-windows.lead_hours() / _FADING_HOURS))
    risk = np.where((risk > 0.05) & windows.daytime(), np.minimum(risk, _MOST_RISK), 0)
    return risk.astype(np.float32)


def _covered_now(windows: Windows) -> Floats:
    """[window], how sure it is that the last day's output was not just that of a dark sky."""
    recent = windows.recent()
    day, hours = (recent.get(f"yield_{span}", recent[f"index_{span}"]) for span in ("1d", "3h"))
    # In a northern winter a day may have too little sun to tell.
    for stand_in in (recent["index_1d"], recent["index_7d"]):
        day = np.where(np.isnan(day), stand_in, day)
    least = np.where(_wintry(windows), 0.25 if "yield_1d" in recent else 0.1, 0.03)
    covered = np.clip(2 - 2 * day / least, 0, 1) * ~(hours > 2 * least)
    return 0.85 * np.nan_to_num(covered)


def _wintry(windows: Windows) -> Floats:
    """[window], whether it froze or snow lay in the day before the first target."""
    names, wintry = weather_names(windows.layout.forecast), np.zeros(len(windows), bool)
    if {"temp_air", "snow_depth"} & set(names):
        weather = windows.weather(before=windows.layout.steps_per_day)[:, : windows.layout.steps_per_day]
        if "temp_air" in names:
            wintry |= (weather[..., names.index("temp_air")] < _THAW).mean(axis=1) > 0.5
        if "snow_depth" in names:
            wintry |= (weather[..., names.index("snow_depth")] > 0).any(axis=1)
    return wintry


def _from_snowfall(windows: Windows) -> Floats:
    layout, risk = windows.layout, np.zeros((len(windows), windows.layout.steps))
    columns = np.moveaxis(windows.weather(before=layout.steps_per_day), -1, 0)
    weather = dict(zip(weather_names(layout.forecast), columns, strict=True))
    index = pd.date_range(0, periods=columns.shape[-1], freq=pd.Timedelta(seconds=layout.step_seconds))
    for at in np.flatnonzero((weather["snowfall"] > _COVERING_SNOWFALL).any(axis=1)):
        snowfall = pd.Series(np.nan_to_num(weather["snowfall"][at]) * layout.step_seconds / 3600, index)
        poa_global = pd.Series(1000 * np.nan_to_num(weather["sun_power"][at]) if "sun_power" in weather else 0, index)
        temp_air, tilt = pd.Series(np.nan_to_num(weather["temp_air"][at]), index), windows.sites[windows.plant[at]].tilt
        covered = pvlib.snow.coverage_nrel(
            snowfall, poa_global, temp_air, max(tilt, 10), threshold_snowfall=_COVERING_SNOWFALL
        )
        risk[at] = _TRUST_IN_SNOWFALL * covered.to_numpy()[layout.steps_per_day :]
    return risk
