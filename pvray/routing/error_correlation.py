"""Learning how the router's errors go together, from its out-of-fold forecasts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri

from pvray.arrays import Floats, Ints
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.adaptation import adapted, in_turn
from pvray.routing.dependence import Dependence, place_km
from pvray.routing.finishing import Finished, finish
from pvray.routing.objective import point_forecast
from pvray.routing.router import Router
from pvray.routing.snow import snow_risk
from pvray.values import Value

FITTING_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

_MOST_PLANTS = 40
_MOST_TARGETS = 100_000  # of one plant
_LAGS = 24
_LARGEST_SCORE = 3.0
_PRIOR_WEIGHT = 0.05  # of the defaults, against one day of forecasts
_RANGES = {
    "lasting_share": (0.02, 1),
    "lasting_hours": (3, 200),
    "passing_hours": (0.02, 3),
    "lasting_shared": (0.01, 1),
    "passing_shared": (0.01, 1),
    "reach_km": (5, 5000),
}


class Group(Value):
    plants: tuple[str, ...]
    across_plants: float = 0.5
    across_steps: float = 0.5
    """This and `across_plants` count only in a plan without a `dependence`."""


class TotalsPlan(Value):
    """The groups, and how errors go together."""

    dependence: Dependence | None = Dependence()
    """None in formats 1 and 2, whose bands come from one correlation for each kind of sum."""
    across_steps: float = 0.5
    """That correlation within a day of one plant."""
    groups: dict[str, Group] = {}


class ScorePairs(NamedTuple):
    """What was seen of the normal scores of two plants some steps apart, each as [lag, plant, plant]."""

    correlation: Floats
    weight: Floats


def as_served(windows: Windows, blended: Prediction, router: Router, levels: tuple[float, ...]) -> Prediction:
    """Calibrate and adapt an out-of-fold blend, at `FITTING_LEVELS`: a lasting bias would pass for correlation."""
    raw = point_forecast(blended, levels, router.plan.minimise)
    (point, quantiles), core = finish(windows, raw, levels, FITTING_LEVELS, router.calibration, allowances=False)
    for own in windows.by_plant().values() if router.plan.adapts else ():
        if len(own := own[np.isfinite(point[own]).all(axis=1)]):
            finished = Finished(Prediction(point[own], quantiles[own]), core[own])
            adaptations = in_turn(windows[own], finished, router.plan.minimise)
            point[own], quantiles[own] = adapted(windows[own], finished, adaptations)
    return Prediction(point, quantiles)


def fit_totals(windows: Windows, forecast: Prediction, groups: Mapping[str, Sequence[str]]) -> TotalsPlan:
    """`forecast` is out of fold, at `FITTING_LEVELS`."""
    listed = {name: Group(plants=tuple(plants)) for name, plants in groups.items()}
    return TotalsPlan(dependence=_fit_dependence(windows, forecast.quantiles), groups=listed)


def _fit_dependence(windows: Windows, quantiles: Floats) -> Dependence:
    """Match the correlations that the normal scores show at each lag and distance, by least squares."""
    plants = list(windows.by_plant().values())
    plants = plants[:: -(-len(plants) // _MOST_PLANTS) or 1]
    scores, weights = _scores_by_plant(windows, quantiles, plants)
    if not weights.any():
        return Dependence()
    sites = [windows.sites[windows.plant[own[0]]] for own in plants]
    steps = windows.layout.steps
    longest = min(steps - 1, DAY // sites[0].step_seconds)
    lags = np.unique(np.rint(longest * np.linspace(0, 1, _LAGS) ** 1.5).astype(np.int64))
    seen = _pairs(scores, weights, lags)

    places = np.array([place_km(site) for site in sites])
    km = np.linalg.norm(places[:, None] - places, axis=-1)
    hours = (lags * sites[0].step_seconds / 3600)[:, None, None]
    is_own = np.eye(len(sites), dtype=bool)
    # A fleet has many more pairs than plants, and the two must count alike.
    totals = np.where(is_own, seen.weight[:, is_own].sum(), seen.weight[:, ~is_own].sum())
    days = len(np.unique(windows.issued_at // DAY))
    importance = np.sqrt(days * seen.weight / np.maximum(totals, 1e-30))
    usual = np.log([getattr(Dependence(), name) for name in _RANGES])

    def dependence_at(logs: Floats) -> Dependence:
        return Dependence(**dict(zip(_RANGES, np.exp(logs).tolist(), strict=True)))

    def residuals(logs: Floats) -> Floats:
        dependence = dependence_at(logs)
        expected = np.where(is_own, dependence.correlation(hours), dependence.correlation(hours, km))
        return np.concatenate([(importance * (expected - seen.correlation)).ravel(), _PRIOR_WEIGHT * (logs - usual)])

    found = dependence_at(least_squares(residuals, usual, bounds=np.log(list(_RANGES.values())).T).x)
    return Dependence(**{name: round(value, 3) for name, value in found})


def _scores_by_plant(windows: Windows, quantiles: Floats, plants: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Return normal scores and their weights as [plant, issue time, step].

    A target weighs as much as its band is wide, which is how much it moves a sum. Snow and outages weigh nothing.
    """
    usable = windows.scored() & windows.learnable() & (snow_risk(windows) == 0) & np.isfinite(quantiles[..., 0])
    truth, issues = windows.truth(), np.unique(windows.issued_at)[-max(_MOST_TARGETS // windows.layout.steps, 1) :]
    scores, weights = np.zeros((2, len(plants), len(issues), windows.layout.steps), np.float32)
    for plant, positions in enumerate(plants):
        own = positions[np.isin(windows.issued_at[positions], issues)]
        at, bands = np.searchsorted(issues, windows.issued_at[own]), quantiles[own]
        scores[plant, at] = np.where(usable[own], _normal_scores(truth[own], bands), 0)
        weights[plant, at] = np.where(usable[own], bands[..., -1] - bands[..., 0], 0)
    return scores, weights


def _normal_scores(truth: Floats, quantiles: Floats) -> Floats:
    knots = ndtri(FITTING_LEVELS)
    below = np.clip((truth[..., None] > quantiles).sum(axis=-1) - 1, 0, len(knots) - 2)
    low, high = (np.take_along_axis(quantiles, (below + up)[..., None], -1)[..., 0] for up in (0, 1))
    scores = knots[below] + np.diff(knots)[below] * (truth - low) / np.maximum(high - low, 1e-6)
    return np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)


def _pairs(scores: Floats, weights: Floats, lags: Ints) -> ScorePairs:
    def products(earlier: Floats, later: Floats) -> Floats:
        plants, _, steps = earlier.shape
        return np.array(
            [earlier[..., : steps - lag].reshape(plants, -1) @ later[..., lag:].reshape(plants, -1).T for lag in lags],
            np.float64,
        )

    weighted, squared = weights * scores, weights * scores**2
    spread = np.sqrt(products(squared, weights) * products(weights, squared))
    return ScorePairs(products(weighted, weighted) / np.maximum(spread, 1e-30), products(weights, weights))
