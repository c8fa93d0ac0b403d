"""How the plant has behaved up to each time. Every summary trails, and none reaches back over a week."""

from collections.abc import Mapping

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.features.columns import Columns, ratio
from pvray.features.layout import Layout
from pvray.features.schedule import DAY
from pvray.features.weather import ANOMALIES, has_irradiance

WEEK_POWERS = ("day_before", "week_max", "week_best", "week_mean")
"""The power at one time of day over the last week. `week_best` is the mean of its three highest values."""

_SPANS = {"15min": 900, "1h": 3600, "3h": 3 * 3600, "1d": DAY, "7d": 7 * DAY}
_DAYS = 7
_BEST_DAYS = 3
_DIM = 0.01  # a mean reference power under this is twilight, and says nothing about the sky
_TICKS = 2.0**20


def recent_names(layout: Layout) -> tuple[str, ...]:
    """Name the summaries of `recent_features` that this layout has data for."""
    names = ["index", *(f"index_{span}" for span in _SPANS), "swing_1h", "swing_3h", "swing_1d"]
    names += ["of_best_15min", "of_best_1h", "of_best_3h", "of_mean_15min", "of_mean_1h"]
    if has_irradiance(layout.forecast):
        names += [f"yield_{span}" for span in _SPANS] + ["miss_1d", "miss_7d"]
    if has_irradiance(layout.observed):
        names += ["sky_15min", "sky_1h", "efficiency_3h", "efficiency_1d"]
    return tuple(names)


def daily_names(layout: Layout) -> tuple[str, ...]:
    names = [*WEEK_POWERS, *(f"week_{name}" for name in ANOMALIES if name in layout.forecast)]
    return (*names, *(["week_yield"] if has_irradiance(layout.forecast) else []))


def recent_features(
    step_seconds: int,
    power: Floats,
    clear: Floats,
    daily: Mapping[str, Floats],
    observed: Mapping[str, Floats],
    forecast: Mapping[str, Floats],
    rows: slice,
) -> Columns:
    """Summarise power per unit against several references, at `rows`. The other rows may be NaN.

    `index` divides it by the clear sky, `yield` by what the weather forecast promised and `efficiency` by what
    the measured irradiance should give. `of_best` and `of_mean` divide it by the plant's own week up to yesterday,
    which knows its shading. `swing` is the size of the index's steps and `miss` the forecast's error.
    """
    steps = {name: max(seconds // step_seconds, 1) for name, seconds in _SPANS.items()}

    def against(values: Floats, reference: Floats, prefix: str, *spans: str) -> Columns:
        ratios = np.full((len(spans), len(power)), np.nan, np.float32)
        ratios[:, rows] = _trailing_ratios(values, reference, [steps[span] for span in spans], rows)
        return dict(zip((f"{prefix}_{span}" for span in spans), ratios, strict=True))

    features = {"index": ratio(power, clear, _DIM)}
    features |= against(power, clear, "index", *_SPANS)
    swing = np.abs(np.diff(features["index"], prepend=np.float32("nan")))
    features |= against(swing * clear, clear, "swing", "1h", "3h", "1d")
    best, mean = (_delayed(daily[name], DAY // step_seconds) for name in ("week_best", "week_mean"))
    features |= against(power, best, "of_best", "15min", "1h", "3h") | against(power, mean, "of_mean", "15min", "1h")
    if "sun_power" in forecast:
        features |= against(power, forecast["sun_power"], "yield", *_SPANS)
        features |= against(np.abs(power - forecast["sun_power"]), clear, "miss", "1d", "7d")
    if "sun_power" in observed:
        features |= against(observed["sun_power"], clear, "sky", "15min", "1h")
        features |= against(power, observed["sun_power"], "efficiency", "3h", "1d")
    return features


def daily_features(step_seconds: int, power: Floats, forecast: Mapping[str, Floats]) -> Columns:
    """Summarise each time of day over the last week, which shows shading, clipping and the season."""
    per_day = DAY // step_seconds
    days = _same_time_of_day(power, per_day)
    latest = days[-1]
    for day in days[-2::-1]:
        latest = np.where(np.isfinite(day), day, latest)
    highest = -np.sort(-days, axis=0)[:_BEST_DAYS]  # gaps sort last
    features = {
        "day_before": latest,
        "week_max": highest[0],
        "week_best": ratio(np.nansum(highest, axis=0), np.isfinite(highest).sum(axis=0), 1, np.inf),
        "week_mean": _week_mean(power, per_day),
    }
    for name in (name for name in ANOMALIES if name in forecast):
        features[f"week_{name}"] = _week_mean(forecast[name], per_day)
    if "sun_power" in forecast:
        both = np.isfinite(power + forecast["sun_power"])
        given, promised = (_week_sum(part, both, per_day) for part in (power, forecast["sun_power"]))
        features["week_yield"] = ratio(given, promised, _DIM)
    return features


def _trailing_ratios(values: Floats, reference: Floats, spans: list[int], rows: slice) -> Floats:
    """[span, row]. Sums are in fixed point and so exact: a short request and a long history give the same bits."""
    (first, end, _), longest = rows.indices(len(values)), max(spans)
    values, reference = (series[max(first - longest, 0) : end] for series in (values, reference))
    both = np.isfinite(values) & np.isfinite(reference)
    totals = np.zeros((3, longest + end - first), np.int64)
    totals[:, -len(values) :] = np.rint(np.where(both, [values, reference, both], 0) * _TICKS)
    totals.cumsum(axis=1, out=totals)
    top, bottom, count = np.stack([totals[:, longest:] - totals[:, longest - n : -n] for n in spans], axis=1)
    count = np.maximum(count, _TICKS)
    return ratio(top / count, bottom / count, _DIM)


def _same_time_of_day(values: Floats, per_day: int) -> Floats:
    """Return [days back, time], starting with today."""
    return np.stack([_delayed(values, day * per_day) for day in range(_DAYS)])


def _delayed(values: Floats, steps: int) -> Floats:
    return np.concatenate([np.full(steps, np.nan, np.float32), values])[: len(values)]


def _week_sum(values: Floats, known: Bools, per_day: int) -> Floats:
    values = np.where(known, values, 0)
    total = values.copy()
    for back in range(per_day, _DAYS * per_day, per_day):
        total[back:] += values[:-back]
    return total


def _week_mean(values: Floats, per_day: int) -> Floats:
    known = np.isfinite(values)
    return ratio(_week_sum(values, known, per_day), _week_sum(np.ones(len(values)), known, per_day), 1, np.inf)
