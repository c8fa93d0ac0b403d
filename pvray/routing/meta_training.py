"""Fit the router to the members' out-of-fold forecasts: its policies, its error predictor and its calibration."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Routing
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction, Spec
from pvray.models.member import MIN_TARGETS
from pvray.routing.calibration import Calibration
from pvray.routing.cross_validation import PREDICTOR_ROWS, CrossValidation
from pvray.routing.out_of_fold import OutOfFold, at_most
from pvray.routing.predictor import ErrorPredictor, tune_predictor
from pvray.routing.router import Router, RouterPlan, blend, error_scale, informed_members, predictor_inputs
from pvray.routing.situations import SITUATIONS, UNTROUBLED, History
from pvray.routing.teams import Experience, Teams

_CALIBRATION_DAYS = 45


def fit_router(
    windows: Windows,
    fold: Ints,
    forecasts: Mapping[str, Prediction],
    spec: Spec,
    routing: Routing,
    trials: int,
    threads: int = 1,
    forecast_columns: Mapping[str, str] | None = None,
    *,
    specialists: Collection[str] = (),
    milliseconds: Sequence[float] | None = None,
    troubled: OutOfFold | None = None,
    new_plants: OutOfFold | None = None,
) -> Router:
    """`windows` are the validation windows, `fold` numbers their folds in time order, and `forecasts` covers them.

    The `specialists` come last among the members. `milliseconds` is each member's time for one forecast.
    `troubled` has some of the windows again with troubles laid on them, and `new_plants` those of plants left out.
    """
    members, columns = tuple(forecasts), dict(forecast_columns or {})
    clean = OutOfFold(windows, fold, Prediction.stack(forecasts.values()))
    informed = informed_members(windows, members, columns)
    times = tuple(milliseconds or [0.0] * len(members))
    folds = CrossValidation(clean, informed, len(members) - len(specialists), times, spec, routing, threads)
    settings = tune_predictor(folds.predictor_loss, trials, spec.seed)
    choice, recent = folds.choose(settings)

    everything = np.ones(len(windows), bool)
    seen = OutOfFold.join([clean, troubled]) if troubled else clean
    evidence = [seen, new_plants] if new_plants else [seen]
    experience: dict[str, Experience] = {}
    for part in evidence:
        misses, known = part.misses(spec.levels, routing.minimise), informed_members(part.windows, members, columns)
        experience |= part.experience(misses, known, routing.minimise, spec.seed)
    plan = RouterPlan(
        members=members,
        minimise=routing.minimise,
        max_models=routing.max_models,
        policy=folds.served,
        policies=folds.policies(everything).model_copy(update=choice.settings),
        teams=Teams(experience=experience, milliseconds=times, usual_error=folds.usual_error),
        predictor=settings,
        uses_recent_errors=recent is not None,
        adapts=routing.adapt and spec.layout.recent_power,
        validation=choice.losses,
        forecast_columns=columns,
    )
    lessons = [clean, *filter(None, (troubled, new_plants))]
    router = Router(plan, _predictor(plan, lessons, recent, spec), Calibration.none())
    router = _calibrated(router, clean, recent, spec.levels)
    situations = {key: each for part in evidence for key, each in _by_situation(router, part, spec.levels).items()}
    return replace(router, situations=situations)


def _predictor(plan: RouterPlan, parts: Sequence[OutOfFold], recent: Floats | None, spec: Spec) -> ErrorPredictor:
    """Learn each member's error as a multiple of its usual one in the situation. The first part is untroubled."""
    assert plan.teams is not None
    inputs, targets = [], []
    for number, part in enumerate(parts):
        windows, usual = part.windows, plan.teams.usual_errors[part.presence.situation]
        ratios = np.abs(part.misses(spec.levels, plan.minimise)) / (error_scale(windows)[..., None] * usual)
        use = at_most(windows.scored() & np.isfinite(ratios).any(axis=-1), PREDICTOR_ROWS // (1 + number), spec.seed)
        if number and recent is not None:
            recent = np.full((len(windows), len(plan.members)), np.nan, np.float32)
        inputs.append(predictor_inputs(windows, use, recent, part.presence))
        targets.append(np.where(np.isfinite(ratios[use]), ratios[use], np.nanmean(ratios[use], axis=1, keepdims=True)))
    # CatBoost's last digits depend on its threads, and a close pick on those digits.
    return ErrorPredictor.fit(np.concatenate(inputs), np.concatenate(targets), plan.predictor, spec.seed, threads=1)


def _calibrated(router: Router, clean: OutOfFold, recent: Floats | None, levels: tuple[float, ...]) -> Router:
    """Calibrate the router, and in the same way each member and variant that it will be compared with."""
    newest = _for_calibration(clean, clean.able.sum(axis=1) > 0)
    part = clean[newest]
    windows, errors = part.windows, router.expected_errors(part.windows, None if recent is None else recent[newest])

    def of_blend(blender: Router) -> Calibration:
        return Calibration.fit(windows, _blended(blender, part, errors), levels)

    rivals = {variant.key: of_blend(router.varied(variant)) for variant in router.plan.variants().values()}
    for name, quantiles, answered in zip(router.plan.members, part.forecasts.quantiles, part.able.T, strict=True):
        if windows.scored()[answered].any():
            rivals[name] = Calibration.fit(windows, quantiles, levels)
    return replace(router, calibration=of_blend(router), rivals=rivals)


def _by_situation(router: Router, evidence: OutOfFold, levels: tuple[float, ...]) -> dict[str, Calibration]:
    assert router.plan.teams is not None
    calibrations = {}
    for at in np.unique(evidence.presence.situation).tolist():
        if (situation := SITUATIONS[at]) == UNTROUBLED or situation.key not in router.plan.teams.experience:
            continue
        is_in_it = ((evidence.presence.situation == at) & evidence.windows.scored()).any(axis=1)
        part = evidence[_for_calibration(evidence, is_in_it)]
        quantiles = _blended(router, part, router.expected_errors(part.windows, presence=part.presence))
        quantiles[part.presence.situation != at] = np.nan
        if (part.windows.scored() & np.isfinite(quantiles[..., 0])).sum() >= MIN_TARGETS:
            # A new plant without history mostly misses by being larger than stated, and so on one side.
            apart = situation.is_new and situation.history == History.NONE
            calibrations[situation.key] = Calibration.fit(part.windows, quantiles, levels, ends_apart=apart)
    return calibrations


def _blended(router: Router, part: OutOfFold, errors: Floats) -> Floats:
    """Return the quantiles [window, step, level] before calibration, with NaN where a standby would answer."""
    weights = router.weights(part.windows, errors, part.able, presence=part.presence)
    return np.where(weights.any(axis=-1, keepdims=True), blend(weights, part.forecasts).quantiles, np.nan)


def _for_calibration(evidence: OutOfFold, among: Bools) -> Bools:
    """Choose the newest fold, and older windows only where it is short.

    The members of older folds had far less to learn from than the served ones, so their misses would make the
    intervals too wide.
    """
    days = evidence.windows.issued_at // DAY
    newest_days = np.unique(days[among])[-_CALIBRATION_DAYS:]
    return among & ((evidence.fold == evidence.fold.max()) | np.isin(days, newest_days))
