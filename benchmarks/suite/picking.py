"""Whether picking pays: the router against fixed and random teams, on test periods with troubles mixed in.

Every team gets the shrunk weights of the request's situation, and none is adapted. So the rivals know the trouble too,
and differ from the router in who runs.
"""

from collections import Counter
from itertools import combinations

import numpy as np
from kept import Kept
from systems import ROUTER, Routing

from pvray.models.contract import Prediction
from pvray.routing.objective import Loss, point_forecast
from pvray.routing.out_of_fold import at_most
from pvray.routing.router import blend, informed_members
from pvray.routing.situations import Presence

FIXED, IN_HINDSIGHT, RANDOM = "best fixed team", "best fixed team in hindsight", "random team"
_ROWS_TO_CHOOSE_BY = 8000


def team_figures(teams: np.ndarray) -> dict[str, float]:
    """From [forecast, member], the members run on average and the share of the most usual team in %."""
    usual = max(Counter(map(bytes, teams)).values())
    return {"members run": teams.sum(axis=1).mean(), "usual team, %": 100 * usual / len(teams)}


class Picking:
    def __init__(self, kept: Kept, routing: Routing) -> None:
        self._kept, self._router, self._windows = kept, routing.router, kept.mixed_windows
        self._forecasts = Prediction.stack(kept.mixed(recipe) for recipe in routing.recipes)
        self._able = np.isfinite(self._forecasts.point.sum(axis=-1)).T
        self._situation, plan = Presence.of(self._windows).situation, self._router.plan
        self._informed = informed_members(self._windows, plan.members, plan.forecast_columns)
        self._picked = self._router.weights(self._windows, self._router.expected_errors(self._windows), self._able)
        self.teams = (self._picked * self._windows.daytime()[..., None]).any(axis=1)

    def systems(self) -> dict[str, Prediction]:
        """The fixed team for each half of the test period is the best on the other half."""
        sizes, issued_at = self.teams.sum(axis=1), self._windows.issued_at
        size, is_early = round(sizes.mean()), issued_at < np.median(issued_at)
        teams = {
            FIXED: np.where(is_early[:, None], self._best_team(size, ~is_early), self._best_team(size, is_early)),
            IN_HINDSIGHT: np.broadcast_to(self._best_team(size, issued_at > 0), self._able.shape),
            RANDOM: np.random.default_rng(0).random(self._able.shape).argsort().argsort() < sizes[:, None],
        }
        weights = {ROUTER: self._picked} | {name: self._weights(team) for name, team in teams.items()}
        return {name: self._blended(each) for name, each in weights.items()}

    def _best_team(self, size: int, among: np.ndarray) -> np.ndarray:
        """Try every team of this size on some of the windows."""
        windows, plan, count = self._windows, self._router.plan, self._able.shape[1]
        loss = Loss(plan.minimise, self._kept.spec.levels)
        use = at_most(windows.scored() & among[:, None], _ROWS_TO_CHOOSE_BY, seed=0)
        predictions, truth = np.nan_to_num(loss.predictions(self._forecasts)[:, use]), windows.truth()[use]
        situation, informed = self._situation[use], self._informed[use]

        def score(team: np.ndarray) -> float:
            weights = self._weighed(np.broadcast_to(team, informed.shape), situation, informed)
            return loss(truth, np.einsum("rm,mrv->rv", weights, predictions))

        return min((np.isin(range(count), team) for team in combinations(range(count), size)), key=score)

    def _weights(self, teams: np.ndarray) -> np.ndarray:
        teams = np.broadcast_to((teams & self._able)[:, None], self._informed.shape)
        return self._weighed(teams, self._situation, self._informed).astype(np.float32)

    def _weighed(self, teams: np.ndarray, situation: np.ndarray, informed: np.ndarray) -> np.ndarray:
        learned = self._router.plan.teams
        teams = np.where((teams & informed).any(axis=-1, keepdims=True), teams & informed, teams)
        weights = teams / teams.sum(axis=-1, keepdims=True).clip(1)
        for at in np.unique(situation):
            if stand_in := learned.stand_ins[at]:
                weights[situation == at] = learned.experience[stand_in.key].shrunk.weights(teams[situation == at])
        return weights

    def _blended(self, weights: np.ndarray) -> Prediction:
        return point_forecast(blend(weights, self._forecasts), self._kept.spec.levels, self._router.plan.minimise)
