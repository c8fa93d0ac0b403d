"""One plant's test period, forecast by the router and by each of its rivals."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import StoredMember
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.evaluation.metrics import point_scores
from pvray.evaluation.scores import HINDSIGHT, ROUTER, UNADAPTED, Outcome, Scores, score_plant
from pvray.experiment.learning import Markets
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.routing.comparison import Comparison
from pvray.routing.ensemble import Ensemble

_VALUES_AT_ONCE = 3_000_000
"""A stretch of issue times has about this many of each model's quantiles and of features, which bounds the memory."""
_FEATURES = 30  # what a target's row weighs beside one level of all the models


class RivalForecasts:
    """Each member runs once. The router then routes as it would live, and is handed those results."""

    def __init__(
        self, bundle: Bundle, windows: Windows, refits: Mapping[int, Mapping[str, StoredMember]], folder: RunFolder
    ) -> None:
        self._bundle, self._windows, self._refits, self._folder = bundle, windows, refits, folder
        self._levels = bundle.manifest.task.quantiles
        self._comparison = Comparison(bundle.ensemble, self._levels)
        self._variants = {f"{ROUTER}-{name}": variant for name, variant in bundle.router.plan.variants().items()}
        self._outcomes: dict[str, Outcome] = {}
        self._scored_so_far = 0
        self._own_points: dict[str, list[Floats]] = defaultdict(list)
        self._weights: list[Floats] = []
        self._runs: dict[str, Ints] = defaultdict(lambda: np.zeros(len(bundle.ensemble.members), np.int64))
        """For the router and each variant, in how many forecasts it ran each member."""
        self._cpu_seconds = dict.fromkeys(bundle.ensemble.members, 0.0)

    def forecasts(self) -> Iterator[tuple[Windows, str, Prediction]]:
        """Yield each model's forecasts, a stretch of issue times after another. A member's are what a request gets."""
        windows, bundle = self._windows, self._bundle
        at_once = max(_VALUES_AT_ONCE // (windows.layout.steps * (len(self._levels) + _FEATURES)), 1)
        refitted = (bundle.with_members(members, self._folder.blobs) for members in self._refits.values())
        bounds = pairwise([0, *np.searchsorted(windows.issued_at, list(self._refits)), len(windows)])
        plant, stored = windows.sites[0].id, (bundle.manifest.members, *self._refits.values())
        whole = [name for name in stored[0] if all(fit[name].part(plant) or fit[name].fleet for fit in stored)]
        for ensemble, (first, end) in zip(chain([bundle.ensemble], refitted), bounds, strict=True):
            self._comparison.forget()
            for start in range(first, end, at_once):
                stretch = windows[start : min(start + at_once, end)]
                rows(stretch)
                self._comparison.turn_to(stretch, self._run_members(ensemble, stretch))
                for name, forecast in chain(self._members(stretch, whole), self._routes(stretch)):
                    yield stretch, name, forecast
                self._scored_so_far += int(stretch.scored().sum())

    def scores(self, markets: Markets) -> Scores:
        """Score the members as the router is scored, calibrated and adapted, with their own errors beside that.

        The `forecasts` must have been gone through.
        """
        windows, plan = self._windows, self._bundle.router.plan
        outcomes = {name: outcome for name, outcome in self._outcomes.items() if np.isfinite(outcome.point).all()}
        truth, members = windows.truth()[windows.scored()], [name for name in plan.members if name in outcomes]
        outcomes[HINDSIGHT] = _hindsight([outcomes[name] for name in members or [ROUTER]], truth)
        own = {name: np.concatenate(points) for name, points in self._own_points.items() if name in outcomes}
        weights = dict(zip(self._cpu_seconds, np.concatenate(self._weights).T, strict=True))
        reference = outcomes["persistence"]._replace(point=own["persistence"])
        scores = score_plant(windows, outcomes, self._levels, weights, markets, reference)

        forecasts = max(int(windows.daytime().any(axis=1).sum()), 1)
        milliseconds = 1000 * np.array(list(self._cpu_seconds.values())) / len(windows)
        ran = dict(zip(self._cpu_seconds, np.eye(len(milliseconds)), strict=True))
        ran |= {name: runs / forecasts for name, runs in self._runs.items()}
        metrics = scores.metrics
        metrics["adapted"] = metrics["model"].isin([ROUTER, HINDSIGHT, *members, *self._variants]) & plan.adapts
        metrics["members_run"] = metrics["model"].map({name: share.sum() for name, share in ran.items()})
        metrics["predict_ms"] = metrics["model"].map({name: share @ milliseconds for name, share in ran.items()})
        unadapted = {name: point_scores(truth.astype(float), own[name].astype(float), 1.0) for name in members}
        for score in ("nmae", "nrmse"):
            by_member = {name: values[score] for name, values in unadapted.items()}
            metrics[f"{score}_unadapted"] = metrics["model"].map(by_member).where(metrics["by"] == "all")
        return scores

    def _run_members(self, ensemble: Ensemble, stretch: Windows) -> dict[str, Prediction]:
        manifest, raw = self._bundle.manifest, {}
        for name, stored in manifest.members.items():
            ensemble.members[name].models(stretch.sites[0].id)  # loading is not part of the cost
            started = time.process_time()
            attach_transforms(stretch, [stored.recipe], manifest.spec, self._folder.cache)
            raw[name] = ensemble.members[name].predict(stretch)
            self._cpu_seconds[name] += time.process_time() - started
        return raw

    def _members(self, stretch: Windows, names: Sequence[str]) -> Iterator[tuple[str, Prediction]]:
        for name in names:
            alone = self._comparison.alone[name]
            compared = self._comparison.member(name) if name in self._bundle.router.plan.members else alone
            self._keep(name, stretch, compared)
            self._own_points[name].append(alone.point[stretch.scored()])
            yield name, alone

    def _routes(self, stretch: Windows) -> Iterator[tuple[str, Prediction]]:
        for name, variant in {ROUTER: None, **self._variants}.items():
            routed = self._comparison.route(variant)
            forecasts = {name: self._comparison.adapt(name, routed.finished)}
            if variant is None:
                self._weights.append(routed.weights[stretch.scored()])
                if self._bundle.router.plan.adapts:
                    forecasts = {UNADAPTED: routed.prediction} | forecasts
            for shown, forecast in forecasts.items():
                self._runs[shown] += (routed.weights * stretch.daytime()[..., None]).any(axis=1).sum(axis=0)
                self._keep(shown, stretch, forecast)
                yield shown, forecast

    def _keep(self, name: str, stretch: Windows, forecast: Prediction) -> None:
        part = Outcome.of(stretch, forecast, self._levels)
        if name not in self._outcomes:
            self._outcomes[name] = part.room_for(int(self._windows.scored().sum()))
        self._outcomes[name].put(self._scored_so_far, part)


def _hindsight(members: Sequence[Outcome], truth: Floats) -> Outcome:
    """Take the member that turned out best at each step."""
    points = np.stack([member.point for member in members])
    return members[0]._replace(point=np.take_along_axis(points, np.abs(points - truth).argmin(axis=0)[None], 0)[0])
