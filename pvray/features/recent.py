"""How the plant has behaved up to each time. Every summary trails, and none reaches back over a week.

Series are [time], or [plant, time] for several plants at once.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats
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
_ROWS_AT_ONCE = 4096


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
    origins: range,
) -> Columns:
    """Summarise power per unit against several references, at `origins`. The other rows may be NaN.

    `index` divides it by the clear sky, `yield` by what the weather forecast promised and `efficiency` by what
    the measured irradiance should give. `of_best` and `of_mean` divide it by the plant's own week up to yesterday,
    which knows its shading. `swing` is the size of the index's steps and `miss` the forecast's error.
    """
    index, per_day = ratio(power, clear, _DIM), DAY // step_seconds
    comparisons = {
        "index": _Ratio(power, clear, tuple(_SPANS)),
        "swing": _Ratio(np.abs(index - delayed(index, 1)) * clear, clear, ("1h", "3h", "1d")),
        "of_best": _Ratio(power, delayed(daily["week_best"], per_day), ("15min", "1h", "3h")),
        "of_mean": _Ratio(power, delayed(daily["week_mean"], per_day), ("15min", "1h")),
    }
    if "sun_power" in forecast:
        comparisons["yield"] = _Ratio(power, forecast["sun_power"], tuple(_SPANS))
        comparisons["miss"] = _Ratio(np.abs(power - forecast["sun_power"]), clear, ("1d", "7d"))
    if "sun_power" in observed:
        comparisons["sky"] = _Ratio(observed["sun_power"], clear, ("15min", "1h"))
        comparisons["efficiency"] = _Ratio(power, observed["sun_power"], ("3h", "1d"))
    names = [f"{name}_{span}" for name, each in comparisons.items() for span in each.spans]
    ratios = np.full((len(names), *power.shape), np.nan, np.float32)
    for rows in _blocks(origins):
        ratios[..., rows] = _trailing_ratios(list(comparisons.values()), step_seconds, rows)
    return {"index": index, **dict(zip(names, ratios, strict=True))}


def daily_features(step_seconds: int, power: Floats, forecast: Mapping[str, Floats], origins: range) -> Columns:
    """Summarise each time of day over the last week, which shows shading, clipping and the season.

    Rows that neither `recent_features` nor a window reads at `origins` may be NaN.
    """
    per_day, weather = DAY // step_seconds, [name for name in ANOMALIES if name in forecast]
    series = [power, *(forecast[name] for name in weather)]
    names = [*WEEK_POWERS, *(f"week_{name}" for name in weather)]
    if has_yield := "sun_power" in forecast:
        both = np.isfinite(power + forecast["sun_power"])
        series += [np.where(both, part, np.nan) for part in (power, forecast["sun_power"])]
        names += ["week_yield"]
    features = np.full((len(names), *power.shape), np.nan, np.float32)
    for rows in _blocks(range(max(origins.start - per_day - _steps("3h", step_seconds), 0), origins.stop)):
        days = _same_time_of_day(series, per_day, rows)
        known = np.isfinite(days)
        sums = reduce(np.add, np.where(known, days, 0))
        latest = np.take_along_axis(days[:, 0], known[:, 0].argmax(axis=0, keepdims=True), axis=0)[0]
        highest = -np.sort(-days[:, 0], axis=0)[:_BEST_DAYS]  # gaps sort last
        best = ratio(np.nansum(highest, axis=0), np.isfinite(highest).sum(axis=0), 1, np.inf)
        means = ratio(sums, known.sum(axis=0), 1, np.inf)[: 1 + len(weather)]
        features[: 3 + len(means), ..., rows] = [latest, highest[0], best, *means]
        if has_yield:
            given, promised = sums[-2:]
            features[-1, ..., rows] = ratio(given, promised, _DIM)
    return dict(zip(names, features, strict=True))


def trailing_ratios(values: Floats, reference: Floats, spans: tuple[str, ...], step_seconds: int) -> Floats:
    """[span, row], the sum of `values` over that of `reference` in the spans, such as `1h`, that end at each row."""
    comparison = _Ratio(values, reference, spans)
    return np.hstack([_trailing_ratios([comparison], step_seconds, rows) for rows in _blocks(range(len(values)))])


class _Ratio(NamedTuple):
    values: Floats
    reference: Floats
    spans: tuple[str, ...]


def _trailing_ratios(comparisons: Sequence[_Ratio], step_seconds: int, rows: slice) -> Floats:
    """[span, row]. Sums are in fixed point and so exact: a short request and a long history give the same bits."""
    week = _steps("7d", step_seconds)
    sides = [each.values for each in comparisons] + [each.reference for each in comparisons]
    table = _table(sides, rows.start - week, rows.stop)
    pairs = table.reshape(2, len(comparisons), *table.shape[1:])
    both = np.isfinite(pairs).all(axis=0)
    totals = np.zeros((3, *both.shape), np.int64)
    np.copyto(totals[:2], np.rint(pairs * _TICKS), casting="unsafe", where=both)
    totals[2] = both
    totals.cumsum(axis=-1, out=totals)
    spans = [(at, _steps(span, step_seconds)) for at, each in enumerate(comparisons) for span in each.spans]
    sums = np.empty((3, len(spans), *table.shape[1:-1], rows.stop - rows.start), np.int64)
    for into, (at, steps) in enumerate(spans):
        np.subtract(totals[:, at, ..., week:], totals[:, at, ..., week - steps : -steps], out=sums[:, into])
    top, bottom, count = sums
    ticks = np.maximum(count, 1) * _TICKS
    return ratio(top / ticks, bottom / ticks, _DIM)


def _same_time_of_day(series: Sequence[Floats], per_day: int, rows: slice) -> Floats:
    """Return [days back, series, row], starting with today."""
    back = (_DAYS - 1) * per_day
    table = _table(series, rows.start - back, rows.stop)
    return np.array([table[..., start : start + rows.stop - rows.start] for start in range(back, -1, -per_day)])


def _table(series: Sequence[Floats], first: int, end: int) -> Floats:
    """[series, row], with NaN for rows before the start."""
    table = np.array([values[..., max(first, 0) : end] for values in series])
    if first >= 0:
        return table
    return np.concatenate([np.full((*table.shape[:-1], -first), np.nan, table.dtype), table], axis=-1)


def _blocks(rows: range) -> Iterator[slice]:
    return (slice(start, min(start + _ROWS_AT_ONCE, rows.stop)) for start in rows[::_ROWS_AT_ONCE])


def _steps(span: str, step_seconds: int) -> int:
    return max(_SPANS[span] // step_seconds, 1)


def delayed(values: Floats, steps: int) -> Floats:
    """Give each row the value of `steps` rows before it."""
    *plants, count = values.shape
    return np.concatenate([np.full((*plants, steps), np.nan, np.float32), values], axis=-1)[..., :count]
