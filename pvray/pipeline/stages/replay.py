"""One plant's test period, forecast by every member and under every policy."""

import time
from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import StoredMember
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.evaluation.scores import ROUTER, UNADAPTED
from pvray.experiment.learning import Policy
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.routing.adaptation import adapted, in_turn
from pvray.routing.ensemble import Routed
from pvray.routing.policies import POLICIES
from pvray.routing.track_record import recent_errors


class Replay:
    """Each member runs once. The router then routes as it would live, and is handed those results."""

    def __init__(
        self, bundle: Bundle, windows: Windows, refits: Mapping[int, Mapping[str, StoredMember]], folder: RunFolder
    ) -> None:
        self._bundle, self._windows, self._levels = bundle, windows, bundle.manifest.task.quantiles
        ensemble, routed = bundle.ensemble, bundle.router.plan.members
        self.predict_ms: dict[str, float] = {}
        """CPU time per forecast, in a batch."""
        rows(windows)
        self._periods = np.split(np.arange(len(windows)), np.searchsorted(windows.issued_at, list(refits)))
        self._raw = self._run_members(refits, folder)

        alone = {name: ensemble.alone(raw, windows, self._levels) for name, raw in self._raw.items()}
        self._points = np.stack([alone[name].point for name in routed])
        self._recent = recent_errors(windows, self._points)
        self.forecasts = {name: forecast for name, forecast in alone.items() if np.isfinite(forecast.point).all()}
        self.members_run = dict.fromkeys(self.forecasts, 1.0)
        served = self._route(ROUTER, None)
        self.weights: dict[str, Floats] = dict(zip(ensemble.members, np.moveaxis(served.weights, -1, 0), strict=True))
        if bundle.router.plan.adapts:
            self._adapt(served)
        for policy in POLICIES if len(routed) > 1 else ():
            self._route(f"{ROUTER}-{policy}", policy)

    def hindsight(self) -> Prediction:
        """Take the member that turned out best at each step."""
        points = np.where(np.isnan(self._points), self.forecasts[ROUTER].point, self._points)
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

    def _adapt(self, served: Routed) -> None:
        """A refit starts with no record, as a newly promoted bundle does."""
        self.forecasts[UNADAPTED] = served.prediction
        self.members_run[UNADAPTED], self.predict_ms[UNADAPTED] = self.members_run[ROUTER], self.predict_ms[ROUTER]
        windows, point, objective = self._windows, served.prediction.point, self._bundle.router.plan.minimise
        adaptations = [
            adaptation
            for period in self._periods
            for adaptation in in_turn(windows[period], point[period], served.core[period], objective)
        ]
        self.forecasts[ROUTER] = adapted(windows, served, adaptations)

    def _route(self, name: str, policy: Policy | None) -> Routed:
        windows, ensemble = self._windows, self._bundle.ensemble

        def recall(member: str, positions: Ints) -> Prediction:
            return Prediction(*(part[positions] for part in self._raw[member]))

        routed = ensemble.route(windows, self._levels, recent=self._recent, run=recall, policy=policy)
        daytime = windows.daytime()
        used = (routed.weights * daytime[..., None]).sum(axis=1) > 0
        ran = used.sum(axis=0) / max(np.count_nonzero(daytime.sum(axis=1)), 1)
        self.forecasts[name], self.members_run[name] = routed.prediction, float(ran.sum())
        self.predict_ms[name] = float(ran @ [self.predict_ms[member] for member in ensemble.members])
        return routed
