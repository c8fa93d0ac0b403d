"""Teaching the router, and the totals, from the members' out-of-fold forecasts."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pvray.evaluation.folds import Fold
from pvray.evaluation.scores import ROUTER
from pvray.experiment import Experiment
from pvray.features.windows import Windows, underived
from pvray.models.contract import Prediction
from pvray.models.member import Recipe
from pvray.pipeline.fitting.validation import Validation
from pvray.routing.error_correlation import TotalsPlan, as_served, fit_totals
from pvray.routing.meta_training import fit_router
from pvray.routing.objective import point_forecast
from pvray.routing.out_of_fold import OutOfFold
from pvray.routing.router import Router, blend
from pvray.search.presets import PRESETS

_MOST_THREADS = 8


class Taught(NamedTuple):
    router: Router
    totals: TotalsPlan
    """How its errors add up."""
    reference_errors: dict[str, dict[str, float]]
    """Each plant's out-of-fold nMAE, by member and for the router."""


def teach_router(
    experiment: Experiment,
    validation: Validation,
    members: Sequence[Recipe],
    as_new: OutOfFold | None,
    groups: Mapping[str, Sequence[str]],
    cpus: int,
) -> Taught:
    """The members' folds must have been forecast. `as_new` has their forecasts of plants that they left out."""
    clean = _gathered(validation, members, validation.held_out, validation.recall)
    windows, spec = clean.windows, validation.spec
    forecasts = {recipe.name: Prediction(*parts) for recipe, *parts in zip(members, *clean.forecasts, strict=True)}
    troubled = None
    if any(recipe.specialty for recipe in members):
        troubled = _gathered(validation, members, validation.troubled, validation.recall_troubled)
    router = fit_router(
        windows,
        clean.fold,
        forecasts,
        spec,
        experiment.router,
        PRESETS[experiment.search.preset].predictor_trials,
        min(cpus, _MOST_THREADS),
        {recipe.name: recipe.forecast_column for recipe in members if recipe.forecast_column},
        specialists=[recipe.name for recipe in members if recipe.specialty],
        milliseconds=[validation.milliseconds(recipe) for recipe in members],
        troubled=troubled,
        new_plants=as_new,
    )

    weights = router.weights(windows, router.expected_errors(windows), clean.able)
    point, quantiles = blend(weights, clean.forecasts)
    answered = weights.any(axis=-1) | ~windows.daytime()
    forecasts[ROUTER] = Prediction(np.where(answered, point, np.nan), np.where(answered[..., None], quantiles, np.nan))
    newest = clean.fold == clean.fold.max()  # the members of older folds have a bias that the served ones lack
    blended = Prediction(*(part[newest] for part in forecasts[ROUTER]))
    latest = underived(windows)[newest]
    totals = fit_totals(latest, as_served(latest, blended, router, spec.levels), groups)

    truth = np.where(windows.scored(), windows.truth(), np.nan)
    references: dict[str, dict[str, float]] = {plant: {} for plant in windows.by_plant()}
    for name, forecast in forecasts.items():
        errors = np.abs(point_forecast(forecast, spec.levels, router.plan.minimise).point - truth)
        for plant, own in windows.by_plant().items():
            if np.isfinite(errors[own]).any():
                references[plant][name] = round(100 * float(np.nanmean(errors[own])), 3)
    return Taught(router, totals, references)


def _gathered(
    validation: Validation,
    members: Sequence[Recipe],
    windows_of: Callable[[Fold], Windows],
    recall: Callable[[Recipe, Fold], Prediction],
) -> OutOfFold:
    parts = []
    for number, fold in enumerate(validation.folds):
        windows, forecasts = windows_of(fold), Prediction.stack(recall(recipe, fold) for recipe in members)
        parts.append(OutOfFold(windows, np.full(len(windows), number), forecasts))
    return OutOfFold.join(parts)
