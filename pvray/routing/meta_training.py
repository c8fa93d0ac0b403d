"""Fit the router to the members' out-of-fold forecasts. It leaves the shrunk weights only on evidence."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Policy, Routing
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction, Spec
from pvray.models.lead_groups import ROUTER_LEADS
from pvray.routing.calibration import Calibration
from pvray.routing.evidence import block_losses, is_better
from pvray.routing.objective import Loss, point_forecast
from pvray.routing.policies import POLICIES, Policies
from pvray.routing.predictor import ErrorPredictor, PredictorSettings, tune_predictor
from pvray.routing.router import (
    Router,
    RouterPlan,
    Variant,
    blend,
    error_scale,
    expected_errors,
    informed_members,
    predictor_inputs,
)
from pvray.routing.shrinkage import Shrunk
from pvray.routing.track_record import recent_errors
from pvray.routing.weights import greedy_weights, stacked_weights

_PREDICTOR_ROWS = 12_000
_WEIGHT_ROWS = 40_000
_CALIBRATION_DAYS = 45
_SHARPNESS = (2.0, 5.0, 12.0)
_EVENNESS = (0.0, 0.3, 0.6, 0.9)
_CONFIDENCE = 0.95


class _CrossValidated(NamedTuple):
    """The outcome of cross-validation."""

    losses: dict[Policy, float]
    settings: dict[str, float]
    """Of `Policies`."""
    by_block: Floats
    """[fold, block], the served policy's losses."""


def fit_router(
    windows: Windows,
    fold: Ints,
    forecasts: Mapping[str, Prediction],
    spec: Spec,
    routing: Routing,
    trials: int,
    threads: int = 1,
    forecast_columns: Mapping[str, str] | None = None,
) -> Router:
    """`windows` are the validation windows, `fold` numbers their folds in time order, and `forecasts` covers them."""
    stacked, columns = Prediction.stack(forecasts.values()), dict(forecast_columns or {})
    informed = informed_members(windows, list(forecasts), columns)
    meta_set = _MetaTrainingSet(windows, fold, stacked, informed, spec, routing, threads)
    settings = tune_predictor(meta_set.predictor_loss, trials, spec.seed)

    choice, recent = meta_set.cross_validate(settings, None), None
    if spec.layout.recent_power:  # without it the task knows no measurement, and so no error
        known = recent_errors(windows, meta_set.points)
        if is_better((tracking := meta_set.cross_validate(settings, known)).by_block, choice.by_block, _CONFIDENCE):
            choice, recent = tracking, known

    everything = np.ones(len(windows), bool)
    predictor = meta_set.predictor(everything, settings, recent)
    plan = RouterPlan(
        members=tuple(forecasts),
        minimise=routing.minimise,
        max_models=routing.max_models,
        policy=meta_set.served,
        policies=meta_set.policies(everything).model_copy(update=choice.settings),
        predictor=settings,
        uses_recent_errors=recent is not None,
        adapts=routing.adapt and spec.layout.recent_power,
        validation=choice.losses,
        forecast_columns=columns,
    )
    newest = _for_calibration(windows, fold, meta_set.able)
    errors = expected_errors(predictor, windows[newest], None if recent is None else recent[newest], len(forecasts))
    newest_forecasts = Prediction(*(part[:, newest] for part in stacked))
    return _calibrated(plan, predictor, windows[newest], newest_forecasts, errors, spec.levels)


def _calibrated(
    plan: RouterPlan,
    predictor: ErrorPredictor,
    windows: Windows,
    forecasts: Prediction,
    errors: Floats,
    levels: tuple[float, ...],
) -> Router:
    """Calibrate the router, and in the same way each member and variant that it will be compared with."""
    able, leads = np.isfinite(forecasts.point.sum(axis=-1)).T, ROUTER_LEADS.of(windows)
    informed = informed_members(windows, plan.members, plan.forecast_columns)

    def of_blend(variant: Variant) -> Calibration:
        weights = plan.policies.weights(
            variant.policy, errors, leads, windows.daytime(), able, variant.max_models, informed
        )
        return Calibration.fit(windows, blend(weights, forecasts).quantiles, levels)

    rivals = {variant.key: of_blend(variant) for variant in plan.variants().values()}
    for name, quantiles, answered in zip(plan.members, forecasts.quantiles, able.T, strict=True):
        if windows.scored()[answered].any():
            rivals[name] = Calibration.fit(windows, quantiles, levels)
    return Router(plan, predictor, of_blend(Variant(plan.policy, plan.max_models)), rivals)


def _for_calibration(windows: Windows, fold: Ints, able: Bools) -> Bools:
    """Choose the newest fold, and older windows only where it is short.

    The members of older folds had far less to learn from than the served ones, so their misses would make the
    intervals too wide.
    """
    days, answered = windows.issued_at // DAY, able.sum(axis=1) > 0
    newest_days = np.unique(days[answered])[-_CALIBRATION_DAYS:]
    return answered & ((fold == fold.max()) | np.isin(days, newest_days))


@dataclass
class _MetaTrainingSet:
    windows: Windows
    fold: Ints
    forecasts: Prediction
    informed: Bools
    spec: Spec
    routing: Routing
    threads: int

    def __post_init__(self) -> None:
        self.served: Policy = self.routing.policy or "shrunk"
        self.loss = Loss(self.routing.minimise, self.spec.levels)
        self.points = point_forecast(self.forecasts, self.spec.levels, self.routing.minimise).point
        self.predictions = self.loss.predictions(self.forecasts)
        self.truth, self.leads = self.windows.truth(), ROUTER_LEADS.of(self.windows)
        self.able: Bools = np.isfinite(self.points.sum(axis=-1)).T
        self.scored = self.windows.scored() & self.able.all(axis=1, keepdims=True)
        self.errors = np.moveaxis(np.abs(self.points - self.truth) / error_scale(self.windows), 0, -1)
        complete_at = self.windows.complete_at()
        tests = [self.fold == fold for fold in np.unique(self.fold)[1:]]
        self.splits = [(complete_at <= self.windows.issued_at[test].min(), test) for test in tests]
        self.fold_policies = [self.policies(train) for train, _ in self.splits]

    def sample(self, chosen: Bools, most: int) -> Bools:
        """[window, step], at most `most` scored targets of the chosen windows."""
        use = self.scored & chosen[:, None]
        use.flat[np.random.default_rng(self.spec.seed).permutation(np.flatnonzero(use))[most:]] = False
        return use

    def predictor(self, chosen: Bools, settings: PredictorSettings, recent: Floats | None) -> ErrorPredictor:
        use = self.sample(chosen, _PREDICTOR_ROWS)
        x = predictor_inputs(self.windows, use, recent)
        return ErrorPredictor.fit(x, self.errors[use], settings, self.spec.seed, self.threads)

    def predictor_loss(self, settings: PredictorSettings) -> float:
        train, test = self.splits[-1]
        use = self.sample(test, _PREDICTOR_ROWS)
        predicted = self.predictor(train, settings, None).predict(predictor_inputs(self.windows, use, None))
        return float(np.square((predicted - self.errors[use]) * error_scale(self.windows)[use][:, None]).mean())

    def policies(self, chosen: Bools) -> Policies:
        use = self.sample(chosen, _WEIGHT_ROWS)
        predictions, points, truth, leads = (
            self.predictions[:, use],
            self.points[:, use],
            self.truth[use],
            self.leads[use],
        )
        # Where its forecast was missing a member had no weight, so it counts as the mean of those that had.
        misses, informed = (points - truth).T, self.informed[use]
        others = (misses * informed).sum(axis=1, keepdims=True) / informed.sum(axis=1, keepdims=True).clip(1)
        days = len(np.unique(self.windows.issued_at[use.any(axis=1)] // DAY))
        groups = [leads == group if (leads == group).sum() >= 200 else leads >= 0 for group in range(ROUTER_LEADS.size)]
        return Policies(
            losses=tuple(self.loss(truth, member) for member in predictions),
            fixed=tuple(greedy_weights(predictions, truth, self.loss, self.routing.max_models).tolist()),
            stacked=tuple(tuple(stacked_weights(points[:, rows], truth[rows]).tolist()) for rows in groups),
            shrunk=Shrunk.learn(np.where(informed, misses, others), max(days, 1), self.routing.minimise),
        )

    def cross_validate(self, settings: PredictorSettings, recent: Floats | None) -> _CrossValidated:
        """Score every policy on each fold but the first, having learned from the folds before it."""
        errors = [
            expected_errors(
                self.predictor(train, settings, recent),
                self.windows[test],
                None if recent is None else recent[test],
                len(self.points),
            )
            for train, test in self.splits
        ]

        def blends(policy: Policy, **settings: float) -> list[Floats]:
            """For each fold [window, step, value], with NaN where nothing is scored."""
            results = []
            for (_, test), policies, expected in zip(self.splits, self.fold_policies, errors, strict=True):
                use, limits = self.scored[test], (self.able[test], self.routing.max_models, self.informed[test])
                weights = policies.model_copy(update=settings).weights(policy, expected, self.leads[test], use, *limits)
                blended = np.einsum("wsm,mwsv->wsv", weights, self.predictions[:, test])
                results.append(np.where(use[..., None], blended, np.nan))
            return results

        def loss(policy: Policy, **settings: float) -> float:
            use = np.concatenate([self.scored[test] for _, test in self.splits])
            truth = np.concatenate([self.truth[test] for _, test in self.splits])
            return self.loss(truth[use], np.concatenate(blends(policy, **settings))[use])

        def by_block(policy: Policy, **settings: float) -> Floats:
            pairs = zip(self.splits, blends(policy, **settings), strict=True)
            return np.array([block_losses(self.windows[test], blended, self.loss) for (_, test), blended in pairs])

        sharpness, held = 0.0, by_block("shrunk")
        for steeper in _SHARPNESS:
            if not is_better(challenger := by_block("shrunk", shrunk_sharpness=steeper), held, _CONFIDENCE):
                break
            sharpness, held = steeper, challenger
        grid = [{"sharpness": sharp, "evenness": even} for sharp, even in product(_SHARPNESS, _EVENNESS)]
        chosen = min(grid, key=lambda values: loss("soft", **values)) | {"shrunk_sharpness": sharpness}
        return _CrossValidated(
            {policy: loss(policy, **chosen) for policy in POLICIES}, chosen, by_block(self.served, **chosen)
        )
