"""The systems that the suite compares, each adapted to its own misses in the same way."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from kept import Kept

from pvray.models.contract import Prediction
from pvray.models.member import Recipe
from pvray.pipeline.fitting.unsearched import specialists
from pvray.pipeline.stages.route import teach_router
from pvray.routing.adaptation import self_adapted
from pvray.routing.comparison import Comparison
from pvray.routing.ensemble import STANDBYS, Ensemble
from pvray.routing.finishing import CORE
from pvray.routing.router import Router, Variant

MEAN, ROUTER, PICKED, EVERYONE = "mean", "router", "picked member", "shrunk"


def _with_price(price: float) -> Callable[[Router], Router]:
    def change(router: Router) -> Router:
        teams = router.plan.teams.model_copy(update={"price": price})
        return replace(router, plan=router.plan.model_copy(update={"teams": teams}))

    return change


IDEAS: dict[str, Callable[[Router], Router]] = {
    **{f"a price of {price:.2%}": _with_price(price) for price in (0.001, 0.0025, 0.005)},
    **{
        policy: lambda router, policy=policy: router.varied(Variant(policy, len(router.plan.members)))
        for policy in ("soft", "top2", "fixed", "stacking")
    },
}
"""Changes to a fitted router. Add one here to have it judged with `--ideas`."""


class Routing:
    """A router fitted on kept forecasts, and what it and its rivals forecast for the test period."""

    def __init__(self, kept: Kept, recipes: Sequence[Recipe]) -> None:
        self._kept, self.recipes = kept, [*recipes, *specialists(recipes, kept.spec.layout)]
        for recipe in self.recipes:
            kept.folds(recipe)
        self.router = teach_router(kept.experiment, kept.validation, self.recipes, None, {}, 1).router
        standbys = [kept.recipe(name) for name in STANDBYS if name not in self.router.plan.members]
        self._raw = {recipe.name: kept.test(recipe) for recipe in (*self.recipes, *standbys)}

    def routed(self, variant: Variant | None = None, router: Router | None = None) -> Prediction:
        return Prediction.join(
            plant.adapt(ROUTER, plant.route(variant).finished) for plant in self._plants(router or self.router)
        )

    def teams(self, router: Router | None = None) -> np.ndarray:
        """[forecast, member], who runs for each test forecast that has daylight."""
        router, windows = router or self.router, self._kept.test_windows
        able = np.array([np.isfinite(self._raw[name].point.sum(axis=1)) for name in router.plan.members]).T
        weights = router.weights(windows, router.expected_errors(windows), able)
        return (weights * windows.daytime()[..., None]).any(axis=1)[windows.daytime().any(axis=1)]

    def member(self, name: str) -> Prediction:
        return Prediction.join(plant.member(name) for plant in self._plants(self.router))

    def systems(self) -> dict[str, Prediction]:
        plan = self.router.plan
        return {
            MEAN: self.routed(Variant("mean", len(plan.members))),
            ROUTER: self.routed(),
            EVERYONE: self.routed(Variant("shrunk", len(plan.members))),
            **{f"at most {most}": self.routed(Variant(plan.policy, most)) for most in (1, 2, 3)},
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
