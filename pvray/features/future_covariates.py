"""The weather forecast around each target. It is often right about a cloud and wrong about its timing."""

from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats
from pvray.experiment.source import POWER_FORECAST
from pvray.features.columns import Columns, ratio
from pvray.features.layout import margin_steps
from pvray.features.solar import SOLAR, index_scale
from pvray.features.weather import ANOMALIES, weather_names
from pvray.features.windows import Windows

_REPLACED = ("ghi", "poa_global", "dni", "dhi", "direct_irradiance", "sun_power", "temp_air", "pressure")
_RANGES = ("temp_air", "pressure", "relative_humidity", "wind_speed")
_USUAL_DISAGREEMENT = 0.15  # stands in where one source is left, which is no reason to be surer


def disagreement(windows: Windows) -> Floats:
    """[window, step], the standard deviation of the sources' clear-sky indices, within two hours of each target."""
    return FutureCovariates(windows).disagreement()


class FutureCovariates:
    def __init__(self, windows: Windows) -> None:
        layout = windows.layout
        self._hour = 3600 // layout.step_seconds
        before, self._margin = layout.steps_per_day, margin_steps(layout.step_seconds)
        table = np.moveaxis(windows.weather(before, self._margin), -1, 0)
        self._weather = dict(zip(weather_names(layout.forecast), table, strict=True))
        self._first, self._steps = before, layout.steps
        self._near = slice(before - self._margin, None)
        near = windows.index["first"][:, None] + np.arange(-self._margin, layout.steps + self._margin)
        self._clear = windows.flat.solar[near, SOLAR.index("clear_ghi")]
        self._sources = [self._weather[f"ghi_{name}"] for name in layout.sources]
        for name, index in zip(layout.sources, self._sources, strict=True):  # one that drops out leaves the others
            self._weather[f"ghi_{name}"] = np.where(np.isnan(index), self._weather["sky_index"], index)
        for name in (POWER_FORECAST + name for name in layout.power_forecasts):
            day = windows.index["first"][:, None] + np.arange(-before, layout.steps + self._margin)
            self._weather[name] = self._weather[name] / index_scale(windows.flat.solar[day, SOLAR.index("clear_power")])

    def features(self, scale: Floats, daily: Mapping[str, Floats]) -> Columns:
        """Return columns that broadcast to [window, step]. `scale` is the clear-sky power that makes an index."""
        weather, at = self._weather, self._at
        features = {name: at(name) for name in weather if name not in _REPLACED}
        for name in list(features):
            if name not in ("sky_index", "diffuse_share", "wind_speed", "wind_east", "wind_north", "relative_humidity"):
                features[f"{name}_2h"] = self._mean(weather[name], hours=2)
            features[f"{name}_mean"] = self._mean(weather[name])
        if "sky_index" in weather:
            index = weather["sky_index"]
            features |= {
                "panel_index": at("sun_power") / scale,
                "sky_1h": (near := self._mean(index, hours=1)),
                "sky_3h": self._mean(index, hours=3),
                "sky_spread_1h": np.sqrt(np.maximum(self._mean(index**2, hours=1) - near**2, 0)),
                "sky_spread": np.sqrt(np.maximum(self._mean(index**2) - features["sky_index_mean"] ** 2, 0)),
                "sky_before": at("sky_index", -1),
                "sky_after": at("sky_index", 1),
            }
        if self._sources:
            features |= {"disagreement": self.disagreement(), "disagreement_mean": self.disagreement(hours=None)}
        for name in (name for name in _RANGES if name in weather):
            near = weather[name][:, self._near]
            features[f"{name}_range"] = (np.fmax.reduce(near, axis=1) - np.fmin.reduce(near, axis=1))[:, None]
        for name in (name for name in ANOMALIES if name in weather):
            hours = 3 if name == "pressure" else 1
            features[f"{name}_anomaly"] = at(name) - daily[f"week_{name}"]
            features[f"{name}_change_1d"] = at(name) - at(name, -24)
            features[f"{name}_trend"] = at(name, hours) - at(name, -hours)
        if "relative_humidity" in weather:  # a damp night leaves fog and haze that forecasts of irradiance miss
            features |= {f"humidity_{abs(hours)}h_before": at("relative_humidity", hours) for hours in (-12, -6)}
            features["humidity_3h_after"] = at("relative_humidity", 3)
        return features

    def disagreement(self, hours: int | None = 2) -> Floats:
        count = np.isfinite(self._sources).sum(axis=0)
        squares = np.nansum((np.array(self._sources) - self._weather["sky_index"]) ** 2, axis=0)
        variance = self._mean(np.where(count > 1, squares / np.maximum(count, 1), np.nan), hours)
        return np.nan_to_num(np.sqrt(np.maximum(variance, 0)), nan=_USUAL_DISAGREEMENT)

    def _at(self, name: str, hours: int = 0) -> Floats:
        start = self._first + hours * self._hour
        return self._weather[name][:, start : start + self._steps]

    def _mean(self, values: Floats, hours: int | None = None) -> Floats:
        """Average with the clear sky as the weight, within `hours` of each target or over the whole window."""
        values = values[:, self._near]
        known = np.isfinite(values)
        sums = np.zeros((2, len(values), values.shape[1] + 1))
        np.cumsum(np.where(known, [values * self._clear, self._clear], 0), axis=-1, dtype=np.float64, out=sums[..., 1:])
        if hours is None:
            top, bottom = sums[..., -1:]
        else:
            low, high = self._margin - hours * self._hour, self._margin + hours * self._hour + 1
            top, bottom = sums[..., high : high + self._steps] - sums[..., low : low + self._steps]
        return ratio(top, bottom, 1e-3, np.inf)
