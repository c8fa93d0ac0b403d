"""Correct the router by how its own forecasts of the last eight weeks turned out.

The members stay as they were fitted while the season, the haze and the dirt on the panels change. So a blend tends to
miss as it has missed of late, at the same time of day and under the same sky. Only the unadapted blend is ever tallied,
so a correction never feeds on itself, and outages are left out.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.experiment.learning import Objective
from pvray.features.schedule import DAY
from pvray.features.solar import index_scale
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.finishing import Finished

MEMORY_SECONDS = 56 * DAY

_HOURS = np.linspace(6, 18, 7)
_INDICES = np.linspace(0.2, 1, 5)
CELLS = len(_HOURS) * len(_INDICES)

_HALF_LIFE_DAYS = 28
_PRIOR_WEIGHT = 0.08  # a cell with this much weight gets half of its correction; a sunny day spreads about 0.6 over all
_WEATHER_SHARE = 0.5  # of the miss that all cells have in common, this much is a spell of weather, and will pass
_PRIOR_DAYS = 5  # counted as if the interval had been right on them
_OUTSIDE = 0.1
_CLIPS = (0.03, 0.5)
_GAINS: dict[Objective, tuple[float, float]] = {
    "rmse": (0, 0.5),
    "both": (1.5, 0.3),
    "pinball": (1.5, 0.3),
    "mae": (3, 0),
}
"""For a miss of the clear-sky index under each clip. The tight one finds the median, and the wide one the mean."""

Solar = Callable[[str], Floats]
"""Looks up a solar feature at the targets."""


class Adaptation(NamedTuple):
    """What a plant's record changes in one forecast."""

    days: int
    """Of the last 56, those with a scored forecast."""
    shifts: tuple[float, ...]
    """Added to the clear-sky index: for each of seven solar hours, one at each of five forecast indices."""
    stretch: float
    """Multiplies each quantile's distance from the median."""


def tally(series: Floats, truth: Floats, solar: Solar, objective: Objective) -> Floats:
    """Sum up forecasts as [..., sums]: each cell's miss, its weight, the values outside the interval, and all values.

    `series` is [3, ..., step]: the point, and the 90% interval's bounds. It and `truth` are per unit of `Site.unit_kw`.
    Targets with a NaN are left out.
    """
    point, low, high = series
    known, scale = np.isfinite(low + truth), index_scale(solar("clear_power"))
    pulls = zip(_GAINS[objective], _CLIPS, strict=True)
    miss = sum(gain * np.clip(truth - point, -clip * scale, clip * scale) for gain, clip in pulls)
    hours, indices = _nearness(point, solar)
    sums = [np.einsum("...sh,...si->...hi", hours * np.where(known, x, 0)[..., None], indices) for x in (miss, scale)]
    counts = np.stack([known & ((truth < low) | (truth > high)), known], axis=-1).sum(axis=-2)
    return np.concatenate([*(part.reshape(*part.shape[:-2], CELLS) for part in sums), counts], -1, dtype=np.float32)


def learn(tallies: Floats, age_seconds: Ints) -> Adaptation | None:
    """Weigh the tallies [forecast, sums] of the forecasts that have been complete for less than `MEMORY_SECONDS`."""
    scored = tallies[:, -1] > 0
    if not scored.any():
        return None
    tallies, day = tallies[scored], age_seconds[scored] // DAY
    per_day = np.bincount(day, tallies[:, -1])
    # A day counts once, however many forecasts saw its weather.
    *cells, outside, count = 0.5 ** (day / _HALF_LIFE_DAYS) / per_day[day] @ tallies
    miss, weight = np.reshape(cells, (2, CELLS))
    miss -= _WEATHER_SHARE * weight * miss.sum() / weight.sum()
    share = (outside + _OUTSIDE * _PRIOR_DAYS) / (count + _PRIOR_DAYS)
    # With exponential tails this ratio would mend the coverage. Half of it is taken, since the share is noisy.
    stretch = np.sqrt(np.log(_OUTSIDE) / np.log(share))
    shifts = (miss / (weight + _PRIOR_WEIGHT)).round(5)
    return Adaptation(int(np.count_nonzero(per_day)), tuple(shifts.tolist()), round(float(stretch), 4))


class MissRecord:
    """The tallies of one plant's forecasts, which are added in time order."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._tallies, self._complete_at = np.zeros((0, 2 * CELLS + 2), np.float32), np.zeros(0, np.int64)

    def add(self, windows: Windows, forecast: Finished) -> None:
        truth = np.where(windows.scored() & windows.learnable(), windows.truth(), np.nan)
        low, _, high = np.moveaxis(forecast.core, -1, 0)
        series, share = np.stack([forecast.prediction.point, low, high]), windows.effective_share()
        tallies = tally(series / share, truth / share, windows.solar, self._objective)
        kept = self._complete_at > windows.issued_at[0] - MEMORY_SECONDS
        self._tallies = np.concatenate([self._tallies[kept], tallies])
        self._complete_at = np.concatenate([self._complete_at[kept], windows.complete_at()])

    def known_at(self, issued_at: Ints) -> list[Adaptation | None]:
        """Return the adaptation at issue times of the windows added last."""
        spans = np.searchsorted(self._complete_at, [issued_at - MEMORY_SECONDS, issued_at], side="right")
        return [
            learn(self._tallies[oldest:newest], now - self._complete_at[oldest:newest])
            for now, oldest, newest in zip(issued_at, *spans, strict=True)
        ]


def in_turn(windows: Windows, forecast: Finished, objective: Objective, first: int = 0) -> list[Adaptation | None]:
    """Return the adaptation of each window from `first` on, as it is known at its issue time.

    The windows are one plant's, in time order.
    """
    record = MissRecord(objective)
    record.add(windows, forecast)
    return record.known_at(windows.issued_at[first:])


def self_adapted(windows: Windows, forecast: Prediction, objective: Objective) -> Prediction:
    """Correct one plant's forecasts, which are at the levels of `CORE`, each by the misses of the earlier ones."""
    finished = Finished(forecast, forecast.quantiles)
    return adapted(windows, finished, in_turn(windows, finished, objective))


def adapted(windows: Windows, forecast: Finished, adaptations: Sequence[Adaptation | None]) -> Prediction:
    """Apply an adaptation to each window, but not where a standby or a named member answered."""
    if not any(adaptations):
        return forecast.prediction
    (point, quantiles), median = forecast.prediction, forecast.core[..., 1:2]
    _, shifts, stretch = zip(*(each or Adaptation(0, (0.0,) * CELLS, 1.0) for each in adaptations), strict=True)
    share = windows.effective_share()
    hours, indices = _nearness(point / share, windows.solar)
    shift = (hours @ np.reshape(shifts, (-1, len(_HOURS), len(_INDICES))) * indices).sum(axis=-1)
    shift *= index_scale(windows.solar("clear_power")) * share * np.isfinite(median[..., 0])
    widening = np.nan_to_num(quantiles - median) * (np.array(stretch)[:, None, None] - 1)
    return Prediction(point + shift, quantiles + widening + shift[..., None]).deliverable(windows)


def _nearness(point: Floats, solar: Solar) -> tuple[Floats, Floats]:
    """Share each target between the two nearest hours [..., hour], and the two nearest indices [..., index]."""
    hour = np.arctan2(solar("hour_sin"), solar("hour_cos")) * (12 / np.pi) % 24
    return _between(hour, _HOURS), _between(point / index_scale(solar("clear_power")), _INDICES)


def _between(values: Floats, knots: Floats) -> Floats:
    return np.maximum(1 - np.abs(np.clip(values, knots[0], knots[-1])[..., None] - knots) / (knots[1] - knots[0]), 0)
