"""How the plant has behaved up to each time. Every summary trails, and none reaches back over a week."""

from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats
from pvray.features.columns import Columns, ratio
from pvray.features.layout import Layout
from pvray.features.schedule import DAY
from pvray.features.weather import ANOMALIES, has_irradiance

_SPANS = {"15min": 900, "1h": 3600, "3h": 3 * 3600, "1d": DAY, "7d": 7 * DAY}
_DAYS = 7
_DIM = 0.01  # a mean reference power under this is twilight, and says nothing about the sky
_TICKS = 2.0**20


def recent_names(layout: Layout) -> tuple[str, ...]:
    """Name the summaries of `recent_features` that this layout has data for."""
    names = ["index", *(f"index_{span}" for span in _SPANS), "swing_1h", "swing_3h", "swing_1d"]
    if has_irradiance(layout.forecast):
        names += [f"yield_{span}" for span in _SPANS] + ["miss_1d", "miss_7d"]
    if has_irradiance(layout.observed):
        names += ["sky_15min", "sky_1h", "efficiency_3h", "efficiency_1d"]
    return tuple(names)


def daily_names(layout: Layout) -> tuple[str, ...]:
    names = ["day_before", "week_max", "week_mean", *(f"week_{name}" for name in ANOMALIES if name in layout.forecast)]
    return (*names, *(["week_yield"] if has_irradiance(layout.forecast) else []))


def recent_features(
    step_seconds: int, power: Floats, clear: Floats, observed: Mapping[str, Floats], forecast: Mapping[str, Floats]
) -> Columns:
    """Summarise power per unit against three references.

    `index` divides it by the clear sky, `yield` by what the weather forecast promised and `efficiency` by what
    the measured irradiance should give. `swing` is the size of the index's steps and `miss` the forecast's error.
    """
    steps = {name: max(seconds // step_seconds, 1) for name, seconds in _SPANS.items()}

    def against(values: Floats, reference: Floats, prefix: str, *spans: str) -> Columns:
        both = np.isfinite(values) & np.isfinite(reference)
        top, bottom, count = (_Trail(np.where(both, part, 0)) for part in (values, reference, both))
        return {
            f"{prefix}_{span}": ratio(top.mean(steps[span], count), bottom.mean(steps[span], count), _DIM)
            for span in spans
        }

    features = {"index": ratio(power, clear, _DIM)}
    features |= against(power, clear, "index", *_SPANS)
    swing = np.abs(np.diff(features["index"], prepend=np.float32("nan")))
    features |= against(swing * clear, clear, "swing", "1h", "3h", "1d")
    if "sun_power" in forecast:
        features |= against(power, forecast["sun_power"], "yield", *_SPANS)
        features |= against(np.abs(power - forecast["sun_power"]), clear, "miss", "1d", "7d")
    if "sun_power" in observed:
        features |= against(observed["sun_power"], clear, "sky", "15min", "1h")
        features |= against(power, observed["sun_power"], "efficiency", "3h", "1d")
    return features


def daily_features(step_seconds: int, power: Floats, forecast: Mapping[str, Floats]) -> Columns:
    """Summarise each time of day over the last week, which shows shading, clipping and the season."""
    days = _same_time_of_day(power, DAY // step_seconds)
    features = {
        "day_before": np.take_along_axis(days, np.isfinite(days).argmax(axis=0)[None], axis=0)[0],
        "week_max": np.fmax.reduce(days, axis=0),
        "week_mean": _mean(days),
    }
    for name in (name for name in ANOMALIES if name in forecast):
        features[f"week_{name}"] = _mean(_same_time_of_day(forecast[name], DAY // step_seconds))
    if "sun_power" in forecast:
        promised = _same_time_of_day(forecast["sun_power"], DAY // step_seconds)
        both = np.isfinite(days + promised)
        features["week_yield"] = ratio(days.sum(axis=0, where=both), promised.sum(axis=0, where=both), _DIM)
    return features


class _Trail:
    """Trailing sums in fixed point. They are exact, so a short request and a long history give the same bits."""

    def __init__(self, values: Floats) -> None:
        self._total = np.cumsum(np.rint(values * _TICKS).astype(np.int64))

    def sum(self, steps: int) -> Floats:
        sums = self._total.copy()
        sums[steps:] -= self._total[:-steps]
        return sums / _TICKS

    def mean(self, steps: int, count: "_Trail") -> Floats:
        return self.sum(steps) / np.maximum(count.sum(steps), 1)


def _same_time_of_day(values: Floats, per_day: int) -> Floats:
    """Return [days back, time], starting with today."""
    padded = np.concatenate([np.full((_DAYS - 1) * per_day, np.nan, np.float32), values])
    return np.stack([padded[day * per_day :][: len(values)] for day in reversed(range(_DAYS))])


def _mean(days: Floats) -> Floats:
    known = np.isfinite(days)
    return ratio(days.sum(axis=0, where=known), known.sum(axis=0), 1, np.inf)
