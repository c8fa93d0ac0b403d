"""Bands for sums of forecasts: over the steps of a day, and over the plants of a group.

Adding quantiles assumes that all parts miss together, which makes a band far too wide. Here each quantile's distance
from the point is added up as errors with one correlation are, and that correlation is fitted to out-of-fold sums.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.adaptation import self_adapted
from pvray.routing.finishing import CORE, finish
from pvray.routing.objective import point_forecast
from pvray.routing.router import Router
from pvray.routing.snow import snow_risk
from pvray.values import Value

_USUAL_CORRELATION = 0.5
_COVERAGE = 0.9
_PRIOR_DAYS = 10  # counted as if they had shown the usual correlation
_CORRELATIONS = np.linspace(0, 1, 51)


class Group(Value):
    plants: tuple[str, ...]
    across_plants: float = _USUAL_CORRELATION
    across_steps: float = _USUAL_CORRELATION
    """Within a day of the whole group."""


class TotalsPlan(Value):
    """How errors go together. The defaults serve where nothing was learned."""

    across_steps: float = _USUAL_CORRELATION
    """Within a day of one plant."""
    groups: dict[str, Group] = {}


class Sums(NamedTuple):
    """What has to be added up. The first axis is of totals, and a last one of levels."""

    parts: Ints
    point: Floats
    actual: Floats
    distance: Floats
    absolute: Floats
    squared: Floats

    @classmethod
    def of(cls, point: Floats, quantiles: Floats, actual: Floats) -> "Sums":
        """Make each row a total of its own."""
        distance = quantiles - point[:, None]
        return cls(np.ones(len(point), np.int64), point, actual, distance, np.abs(distance), distance**2)

    def by(self, labels: Ints) -> tuple[Ints, "Sums"]:
        """Add up the rows with the same label. Return the position of each total's first row, and the totals."""
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.diff(labels[order], prepend=labels.min(initial=0) - 1))
        return order[starts], Sums._make(np.add.reduceat(part[order], starts) for part in self)

    def where(self, keep: Bools) -> "Sums":
        return Sums._make(part[keep] for part in self)

    def quantiles(self, correlation: float) -> Floats:
        alone = self.squared / np.maximum(self.absolute**2, 1e-30)
        return np.sort(self.point[:, None] + self.distance * np.sqrt(correlation + (1 - correlation) * alone))


def as_served(windows: Windows, blended: Prediction, router: Router, levels: tuple[float, ...]) -> Prediction:
    """Return an out-of-fold blend's 90% band, calibrated and adapted: a lasting bias would pass for correlation."""
    raw = point_forecast(blended, levels, router.plan.minimise)
    point, core = finish(windows, raw, levels, CORE, router.calibration, allowances=False).prediction
    for own in windows.by_plant().values() if router.plan.adapts else ():
        if len(own := own[np.isfinite(point[own]).all(axis=1)]):
            point[own], core[own] = self_adapted(windows[own], Prediction(point[own], core[own]), router.plan.minimise)
    return Prediction(point, core[..., ::2])


def fit_totals(windows: Windows, forecast: Prediction, groups: Mapping[str, Sequence[str]]) -> TotalsPlan:
    """`forecast` is out of fold, with the bounds of its 90% band as its quantiles. Snow and outages are left out."""
    use = windows.scored() & windows.learnable() & (snow_risk(windows) == 0) & np.isfinite(forecast.quantiles[..., 0])
    window, step = np.nonzero(use)
    kw = windows.per_site(lambda site: site.capacity_kw)[window]
    parts = Sums.of(forecast.point[use] * kw[:, 0], forecast.quantiles[use] * kw, windows.truth()[use] * kw[:, 0])
    day = (windows.time() + 240 * windows.per_site(lambda site: site.longitude))[use].astype(np.int64) // DAY
    issue = np.unique(windows.issued_at, return_inverse=True)[1][window]
    in_days = windows.layout.steps >= windows.layout.steps_per_day

    def across_steps(steps: Sums, forecasts: Ints, days: Ints, weights: Floats) -> float:
        return _correlation(steps, forecasts * 2**20 + days, days, weights) if in_days else _USUAL_CORRELATION

    fitted, positions = {}, windows.by_plant()
    for name, plants in groups.items():
        own = np.isin(window, [at for plant in plants for at in positions.get(plant, ())])
        labels, members = issue[own] * windows.layout.steps + step[own], parts.where(own)
        across_plants = _correlation(members, labels, day[own], np.ones(len(labels)))
        first, sums = members.by(labels)
        steps = Sums.of(sums.point, sums.quantiles(across_plants), sums.actual)
        within = across_steps(steps, issue[own][first], day[own][first], np.ones(len(first)))
        fitted[name] = Group(plants=tuple(plants), across_plants=across_plants, across_steps=within)
    return TotalsPlan(across_steps=across_steps(parts, window, day, 1 / kw[:, 0]), groups=fitted)


def _correlation(parts: Sums, labels: Ints, days: Ints, weights: Floats) -> float:
    """Find the correlation with which the totals' bands hold as often as promised, or as their parts' if less."""
    first, totals = parts.by(labels)
    if not (several := totals.parts > 1).any():
        return _USUAL_CORRELATION
    totals, evidence = totals.where(several), len(np.unique(days[first][several]))
    wanted = min(np.average(_holds(parts, 1), weights=weights * parts.absolute.sum(axis=1) + 1e-12), _COVERAGE)
    coverage = [_holds(totals, correlation).mean() for correlation in _CORRELATIONS]
    found = _CORRELATIONS[min(np.searchsorted(coverage, wanted), len(_CORRELATIONS) - 1)]
    return round(float(np.average([found, _USUAL_CORRELATION], weights=[evidence, _PRIOR_DAYS])), 3)


def _holds(sums: Sums, correlation: float) -> Bools:
    low, high = sums.quantiles(correlation).T
    return (sums.actual >= low - 1e-6) & (sums.actual <= high * (1 + 1e-6))
