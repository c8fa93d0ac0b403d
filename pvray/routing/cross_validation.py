"""Every policy, scored on each fold after learning from those before it. A refinement is kept only on evidence."""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.experiment.learning import Policy, Routing
from pvray.features.schedule import DAY
from pvray.features.windows import underived
from pvray.models.contract import Spec
from pvray.models.lead_groups import ROUTER_LEADS
from pvray.routing.evidence import block_losses, is_better
from pvray.routing.objective import Loss, point_forecast
from pvray.routing.out_of_fold import OutOfFold, as_weighed, at_most
from pvray.routing.policies import POLICIES, Policies
from pvray.routing.predictor import ErrorPredictor, PredictorSettings
from pvray.routing.router import error_scale, predicted, predictor_inputs
from pvray.routing.shrinkage import Shrunk
from pvray.routing.teams import Teams
from pvray.routing.track_record import recent_errors
from pvray.routing.weights import greedy_weights, stacked_weights

PREDICTOR_ROWS = 12_000
_WEIGHT_ROWS = 40_000
_SHARPNESS = (2.0, 5.0, 12.0)
_EVENNESS = (0.0, 0.3, 0.6, 0.9)
_CONFIDENCE = 0.95


class CrossValidated(NamedTuple):
    losses: dict[Policy, float]
    settings: dict[str, float]
    """Of `Policies`."""
    by_block: Floats
    """[fold, block], the served policy's losses."""


@dataclass
class CrossValidation:
    clean: OutOfFold
    """The validation windows as they are, with no troubles laid on them."""
    informed: Bools
    generalists: int
    """How many of the members are no specialists. Only `team` picks from the others."""
    milliseconds: tuple[float, ...]
    spec: Spec
    routing: Routing
    threads: int

    def __post_init__(self) -> None:
        self.windows, fold, forecasts = self.clean.windows, self.clean.fold, self.clean.forecasts
        self.served: Policy = self.routing.policy or "team"
        self.loss = Loss(self.routing.minimise, self.spec.levels)
        self.points = point_forecast(forecasts, self.spec.levels, self.routing.minimise).point
        self.predictions = self.loss.predictions(forecasts)
        self.truth, self.leads = self.windows.truth(), ROUTER_LEADS.of(self.windows)
        self.scored = self.windows.scored() & self.clean.able.all(axis=1, keepdims=True)
        self.misses = self.clean.misses(self.spec.levels, self.routing.minimise)
        self.errors = np.abs(self.misses) / error_scale(self.windows)[..., None]
        best = np.abs(self.misses[self.scored]).sum(axis=0).min()
        self.usual_error = max(float(best) / max(int(self.scored.any(axis=1).sum()), 1), 1e-6)
        complete_at = self.windows.complete_at()
        tests = [fold == number for number in np.unique(fold)[1:]]
        self.splits = [(complete_at <= self.windows.issued_at[test].min(), test) for test in tests]
        self.fold_policies = [self.policies(train) for train, _ in self.splits]
        self.fold_teams = [self._teams(train) for train, _ in self.splits]

    def predictor_loss(self, settings: PredictorSettings) -> float:
        train, test = self.splits[-1]
        use = self._sample(test, PREDICTOR_ROWS)
        expected = self._predictor(train, settings, None).predict(predictor_inputs(self.windows, use, None))
        return float(np.square((expected - self.errors[use]) * error_scale(self.windows)[use][:, None]).mean())

    def choose(self, settings: PredictorSettings) -> tuple[CrossValidated, Floats | None]:
        """Score the policies. Also return the members' recent errors [window, member], if they help the served one."""
        choice = self._scored(settings, None)
        # A task without recent power knows no error, and a team does not run the members that it would have to track.
        if self.spec.layout.recent_power and self.served != "team":
            recent = recent_errors(self.windows, self.points)
            if is_better((tracking := self._scored(settings, recent)).by_block, choice.by_block, _CONFIDENCE):
                return tracking, recent
        return choice, None

    def policies(self, chosen: Bools) -> Policies:
        use, count = self._sample(chosen, _WEIGHT_ROWS), self.generalists
        predictions, points = self.predictions[:count, use], self.points[:count, use]
        truth, leads = self.truth[use], self.leads[use]
        days = len(np.unique(self.windows.issued_at[use.any(axis=1)] // DAY))
        groups = [leads == group if (leads == group).sum() >= 200 else leads >= 0 for group in range(ROUTER_LEADS.size)]
        misses = as_weighed(self.misses[use][:, :count], self.informed[use][:, :count])
        return Policies(
            losses=tuple(self.loss(truth, member) for member in predictions),
            fixed=tuple(greedy_weights(predictions, truth, self.loss, self.routing.max_models).tolist()),
            stacked=tuple(tuple(stacked_weights(points[:, rows], truth[rows]).tolist()) for rows in groups),
            shrunk=Shrunk.learn(misses, max(days, 1), self.routing.minimise),
        )

    def _sample(self, chosen: Bools, most: int) -> Bools:
        """[window, step], at most `most` scored targets of the chosen windows."""
        return at_most(self.scored & chosen[:, None], most, self.spec.seed)

    def _predictor(self, chosen: Bools, settings: PredictorSettings, recent: Floats | None) -> ErrorPredictor:
        use = self._sample(chosen, PREDICTOR_ROWS)
        x = predictor_inputs(self.windows, use, recent)
        return ErrorPredictor.fit(x, self.errors[use], settings, self.spec.seed, self.threads)

    def _teams(self, train: Bools) -> Teams:
        earlier = replace(self.clean, windows=underived(self.windows))[train]
        experience = earlier.experience(self.misses[train], self.informed[train], self.routing.minimise, self.spec.seed)
        return Teams(experience=experience, milliseconds=self.milliseconds, usual_error=self.usual_error)

    def _team_weights(self, teams: Teams, test: Bools, errors: Floats) -> Floats:
        limits = (self.clean.able[test], self.informed[test], self.routing.max_models)
        weights = teams.weights(self.clean.presence.situation[test], errors, self.scored[test], *limits)
        return np.where(weights.any(axis=-1, keepdims=True), weights, 1 / weights.shape[-1])

    def _scored(self, settings: PredictorSettings, recent: Floats | None) -> CrossValidated:
        errors = [
            predicted(
                self._predictor(train, settings, recent),
                self.windows[test],
                None if recent is None else recent[test],
                len(self.points),
            )
            for train, test in self.splits
        ]

        def blends(policy: Policy, **settings: float) -> list[Floats]:
            """For each fold [window, step, value], with NaN where nothing is scored."""
            results = []
            folds = zip(self.splits, self.fold_policies, self.fold_teams, errors, strict=True)
            for (_, test), policies, teams, expected in folds:
                use, limits = self.scored[test], (self.clean.able[test], self.routing.max_models, self.informed[test])
                varied = policies.model_copy(update=settings)
                if policy == "team":
                    weights = varied.following(self._team_weights(teams, test, expected), expected)
                else:
                    weights = varied.weights(policy, expected, self.leads[test], use, *limits)
                blended = np.einsum("wsm,mwsv->wsv", weights, self.predictions[:, test])
                results.append(np.where(use[..., None], blended, np.nan))
            return results

        def loss(policy: Policy, **settings: float) -> float:
            use = np.concatenate([self.scored[test] for _, test in self.splits])
            truth = np.concatenate([self.truth[test] for _, test in self.splits])
            return self.loss(truth[use], np.concatenate(blends(policy, **settings))[use])

        def by_block(policy: Policy, **settings: float) -> Floats:
            pairs = zip(self.splits, blends(policy, **settings), strict=True)
            windows = underived(self.windows)
            return np.array([block_losses(windows[test], blended, self.loss) for (_, test), blended in pairs])

        sharpness, held = 0.0, by_block("shrunk")
        for steeper in _SHARPNESS:
            if not is_better(challenger := by_block("shrunk", shrunk_sharpness=steeper), held, _CONFIDENCE):
                break
            sharpness, held = steeper, challenger
        grid = [{"sharpness": sharp, "evenness": even} for sharp, even in product(_SHARPNESS, _EVENNESS)]
        chosen = min(grid, key=lambda values: loss("soft", **values)) | {"shrunk_sharpness": sharpness}
        return CrossValidated(
            {policy: loss(policy, **chosen) for policy in POLICIES}, chosen, by_block(self.served, **chosen)
        )
