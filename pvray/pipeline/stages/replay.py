"""One plant's test period, forecast by the router and by each of its rivals."""

import time
from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats
from pvray.bundle.manifest import StoredMember
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.evaluation.metrics import point_scores
from pvray.evaluation.scores import HINDSIGHT, ROUTER, UNADAPTED, Scores, score_plant
from pvray.experiment.learning import Markets
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.routing.comparison import Comparison


class Replay:
    """Each member runs once. The router then routes as it would live, and is handed those results."""

    def __init__(
        self, bundle: Bundle, windows: Windows, refits: Mapping[int, Mapping[str, StoredMember]], folder: RunFolder
    ) -> None:
        self._bundle, self._windows, levels = bundle, windows, bundle.manifest.task.quantiles
        ensemble, router = bundle.ensemble, bundle.router
        self.predict_ms: dict[str, float] = {}
        """CPU time per forecast, in a batch."""
        rows(windows)
        self._periods = np.split(np.arange(len(windows)), np.searchsorted(windows.issued_at, list(refits)))
        comparison = Comparison(ensemble, windows, self._run_members(refits, folder), levels, self._periods)

        self.forecasts = {name: alone for name, alone in comparison.alone.items() if np.isfinite(alone.point).all()}
        """For `backtest.parquet`. A member's are those that a request for it gets."""
        self.members_run = dict.fromkeys(self.forecasts, 1.0)
        corrected = {name: comparison.member(name) for name in router.plan.members if name in self.forecasts}
        served = comparison.route()
        self.weights: dict[str, Floats] = dict(zip(ensemble.members, np.moveaxis(served.weights, -1, 0), strict=True))
        if router.plan.adapts:
            self._add(UNADAPTED, served.prediction, served.weights)
        self._add(ROUTER, comparison.adapt(served), served.weights)
        variants = {f"{ROUTER}-{name}": variant for name, variant in router.plan.variants().items()}
        for name, variant in variants.items():
            routed = comparison.route(variant)
            self._add(name, comparison.adapt(routed), routed.weights)

        self._adapted = {ROUTER, HINDSIGHT, *corrected, *variants} if router.plan.adapts else set()
        self._corrected = corrected

    def scores(self, markets: Markets) -> Scores:
        """Score the members as the router is scored, calibrated and adapted, with their own errors beside that."""
        windows, levels, corrected = self._windows, self._bundle.manifest.task.quantiles, self._corrected
        compared = self.forecasts | corrected | {HINDSIGHT: self._hindsight(corrected)}
        scores = score_plant(windows, compared, levels, self.weights, markets, self.forecasts["persistence"])
        metrics, scored = scores.metrics, windows.scored()
        metrics["adapted"] = metrics["model"].isin(self._adapted)
        metrics["members_run"] = metrics["model"].map(self.members_run)
        metrics["predict_ms"] = metrics["model"].map(self.predict_ms)
        truth = windows.truth()[scored].astype(float)
        own = {name: point_scores(truth, self.forecasts[name].point[scored].astype(float), 1.0) for name in corrected}
        for score in ("nmae", "nrmse"):
            by_member = {name: values[score] for name, values in own.items()}
            metrics[f"{score}_unadapted"] = metrics["model"].map(by_member).where(metrics["by"] == "all")
        return scores

    def _hindsight(self, members: Mapping[str, Prediction]) -> Prediction:
        """Take the member that turned out best at each step."""
        points = Prediction.stack(members.values() or [self.forecasts[ROUTER]]).point
        best = np.abs(points - np.nan_to_num(self._windows.truth())).argmin(axis=0)
        return self.forecasts[ROUTER]._replace(point=np.take_along_axis(points, best[None], axis=0)[0])

    def _run_members(
        self, refits: Mapping[int, Mapping[str, StoredMember]], folder: RunFolder
    ) -> dict[str, Prediction]:
        windows, bundle = self._windows, self._bundle
        ensembles = [bundle.ensemble, *(bundle.with_members(members, folder.blobs) for members in refits.values())]
        raw = {}
        for name, stored in bundle.manifest.members.items():
            ensembles[0].members[name].models(windows.sites[0].id)  # loading is not part of the cost
            started = time.process_time()
            attach_transforms(windows, [stored.recipe], bundle.manifest.spec, folder.cache)
            fits = zip(ensembles, self._periods, strict=True)
            raw[name] = Prediction.join(fit.members[name].predict(windows[period]) for fit, period in fits)
            self.predict_ms[name] = 1000 * (time.process_time() - started) / len(windows)
        return raw

    def _add(self, name: str, forecast: Prediction, weights: Floats) -> None:
        daytime = self._windows.daytime()
        used = (weights * daytime[..., None]).sum(axis=1) > 0
        ran = used.sum(axis=0) / max(np.count_nonzero(daytime.sum(axis=1)), 1)
        self.forecasts[name], self.members_run[name] = forecast, float(ran.sum())
        self.predict_ms[name] = float(ran @ [self.predict_ms[member] for member in self._bundle.ensemble.members])
