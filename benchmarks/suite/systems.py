"""The systems that the suite compares, each adapted to its own misses in the same way."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from kept import Kept

from pvray.models.contract import Prediction
from pvray.models.member import Recipe
from pvray.routing.adaptation import self_adapted
from pvray.routing.comparison import Comparison
from pvray.routing.ensemble import STANDBYS, Ensemble
from pvray.routing.finishing import CORE
from pvray.routing.meta_training import fit_router
from pvray.routing.router import Router, Variant
from pvray.search.presets import PRESETS

MEAN, ROUTER, PICKED = "mean", "router", "picked member"


def _with_prior(days: float) -> Callable[[Router], Router]:
    def change(router: Router) -> Router:
        policies = router.plan.policies
        policies = policies.model_copy(update={"shrunk": policies.shrunk.model_copy(update={"prior_days": days})})
        return replace(router, plan=router.plan.model_copy(update={"policies": policies}))

    return change


IDEAS: dict[str, Callable[[Router], Router]] = {
    **{f"prior of {days} days": _with_prior(days) for days in (10, 26, 60)},
    **{
        policy: lambda router, policy=policy: router.varied(Variant(policy, len(router.plan.members)))
        for policy in ("soft", "top2", "fixed", "stacking")
    },
}
"""Changes to a fitted router. Add one here to have it judged with `--ideas`."""


class Routing:
    """A router fitted on kept forecasts, and what it and its rivals forecast for the test period."""

    def __init__(self, kept: Kept, recipes: Sequence[Recipe]) -> None:
        validation, self._kept = kept.validation, kept
        positions = [np.flatnonzero(fold.validation(validation.windows)) for fold in validation.folds]
        self.router = fit_router(
            validation.windows[np.concatenate(positions)],
            np.repeat(np.arange(len(positions)), [len(part) for part in positions]),
            {recipe.name: kept.folds(recipe) for recipe in recipes},
            kept.spec,
            kept.experiment.router,
            PRESETS[kept.experiment.search.preset].predictor_trials,
            forecast_columns={recipe.name: recipe.forecast_column for recipe in recipes if recipe.forecast_column},
        )
        standbys = (kept.recipe(name) for name in STANDBYS if name not in self.router.plan.members)
        self._raw = {recipe.name: kept.test(recipe) for recipe in (*recipes, *standbys)}

    def routed(self, variant: Variant | None = None, router: Router | None = None) -> Prediction:
        return Prediction.join(
            plant.adapt(ROUTER, plant.route(variant).finished) for plant in self._plants(router or self.router)
        )

    def member(self, name: str) -> Prediction:
        return Prediction.join(plant.member(name) for plant in self._plants(self.router))

    def systems(self) -> dict[str, Prediction]:
        plan = self.router.plan
        return {
            MEAN: self.routed(Variant("mean", len(plan.members))),
            ROUTER: self.routed(),
            "router, 3 members": self.routed(Variant(plan.policy, 3)),
            PICKED: self.routed(Variant("best", len(plan.members))),
        }

    def ideas(self) -> dict[str, Prediction]:
        return {name: self.routed(router=change(self.router)) for name, change in IDEAS.items()}

    def _plants(self, router: Router) -> Iterator[Comparison]:
        windows, ensemble = self._kept.test_windows, Ensemble(self._kept.spec, router, dict.fromkeys(self._raw))
        for positions in windows.by_plant().values():
            raw = {name: Prediction(*(part[positions] for part in forecast)) for name, forecast in self._raw.items()}
            (comparison := Comparison(ensemble, CORE)).turn_to(windows[positions], raw)
            yield comparison


def adapted_peers(kept: Kept, peers: Mapping[str, Prediction]) -> dict[str, Prediction]:
    """A peer has no out-of-fold forecasts to be calibrated on, but that would not move its point forecast."""
    windows, objective = kept.test_windows, kept.experiment.router.minimise
    if not kept.spec.layout.recent_power:
        return dict(peers)

    def one(forecast: Prediction, positions: np.ndarray) -> Prediction:
        return self_adapted(windows[positions], Prediction(*(part[positions] for part in forecast)), objective)

    plants = windows.by_plant().values()
    return {name: Prediction.join(one(forecast, own) for own in plants) for name, forecast in peers.items()}
