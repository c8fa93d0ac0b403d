"""One row of features per target step, for the tabular families and the error predictor."""

import numpy as np

from pvray.arrays import Floats
from pvray.features.columns import Columns, ratio
from pvray.features.layout import Layout, margin_steps
from pvray.features.solar import SOLAR
from pvray.features.weather import weather_names
from pvray.features.windows import Windows, future_names, static_names

_CHUNK = 2048
_AROUND = ("sky_1h", "sky_3h", "sky_window", "sky_spread_1h", "sky_spread_window", "sky_before", "sky_after")
_SUMMARISED = ("temp_air", "relative_humidity", "cloud_cover", "pressure", "wind_speed")


def row_names(layout: Layout) -> tuple[str, ...]:
    around = [*(_AROUND if "sky_index" in weather_names(layout.forecast) else ())]
    around += [f"{name}_{what}" for name in _SUMMARISED if name in layout.forecast for what in ("mean", "range")]
    return (*future_names(layout), *static_names(layout), *(f"forecast.{name}" for name in around))


def rows(windows: Windows) -> Floats:
    """[window, step, row_names], with NaN for what is missing."""
    return windows.derive("rows", _all_rows)


def _all_rows(windows: Windows) -> Floats:
    table = np.empty((len(windows), windows.layout.steps, len(row_names(windows.layout))), np.float32)
    for start in range(0, len(windows), _CHUNK):
        part = windows[start : start + _CHUNK]
        future, static = part.future(), part.static()
        known, target = future.shape[-1] + static.shape[-1], table[start : start + _CHUNK]
        target[..., : future.shape[-1]] = future
        target[..., future.shape[-1] : known] = static[:, None]
        for position, values in enumerate(_weather_around(part).values(), known):
            target[..., position] = values
    return table


def _weather_around(windows: Windows) -> Columns:
    """Summarise the forecast near each target: it is often right about a cloud and wrong about its timing."""
    layout = windows.layout
    margin, hour = margin_steps(layout.step_seconds), 3600 // layout.step_seconds
    weather = dict(zip(weather_names(layout.forecast), np.moveaxis(windows.weather(margin), -1, 0), strict=True))
    steps = np.arange(layout.steps) + margin
    clear = windows.flat.solar[
        windows.index["first"][:, None] + np.arange(-margin, steps[-1] + 1), SOLAR.index("clear_ghi")
    ]

    def mean(values: Floats, reach: int | None) -> Floats:
        """Weighted by the clear sky, within `reach` steps of each target or over the whole window."""
        weight = np.where(np.isfinite(values), clear, 0)
        sums = np.cumsum(np.stack([np.nan_to_num(values) * weight, weight]), axis=-1, dtype=np.float64)
        if reach is None:
            return ratio(sums[0, :, -1:], sums[1, :, -1:], 1e-3, np.inf)
        sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
        top, bottom = sums[..., steps + reach + 1] - sums[..., steps - reach]
        return ratio(top, bottom, 1e-3, np.inf)

    features: Columns = {}
    if "sky_index" in weather:
        index = weather["sky_index"]
        near, whole = mean(index, hour), mean(index, None)
        values = (
            near,
            mean(index, margin),
            whole,
            np.sqrt(np.maximum(mean(index**2, hour) - near**2, 0)),
            np.sqrt(np.maximum(mean(index**2, None) - whole**2, 0)),
            index[:, steps - hour],
            index[:, steps + hour],
        )
        features |= zip(_AROUND, values, strict=True)
    for name in _SUMMARISED:
        if name in weather:
            features[f"{name}_mean"] = mean(weather[name], None)
            features[f"{name}_range"] = (np.fmax.reduce(weather[name], 1) - np.fmin.reduce(weather[name], 1))[:, None]
    return features
