"""The router beside its rivals on one plant. Each rival is calibrated and adapted as the router is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.adaptation import adapted, in_turn
from pvray.routing.ensemble import CORE, Ensemble, Routed
from pvray.routing.router import Variant
from pvray.routing.snow import snow_risk, under_snow
from pvray.routing.track_record import recent_errors


def own_route(forecast: Prediction, core: Floats) -> Routed:
    """Present one forecaster's answer as a routed one, so that it can be adapted."""
    whole = np.ones((*forecast.point.shape, 1), np.float32)
    return Routed(forecast, whole, whole * np.nan, np.zeros((len(whole), 1), bool), core)


class Comparison:
    def __init__(
        self,
        ensemble: Ensemble,
        windows: Windows,
        raw: Mapping[str, Prediction],
        levels: Sequence[float],
        periods: Sequence[Ints],
    ) -> None:
        """`raw` is what each member forecast, and `periods` has the positions of the windows of each refit."""
        self._ensemble, self._windows, self._raw, self._levels, self._periods = ensemble, windows, raw, levels, periods
        self._router = router = ensemble.router.remembering()
        self.alone = {name: ensemble.alone(forecast, windows, levels) for name, forecast in raw.items()}
        self._recent = recent_errors(windows, np.stack([self.alone[name].point for name in router.plan.members]))

    def route(self, variant: Variant | None = None) -> Routed:
        def recall(member: str, positions: Ints) -> Prediction:
            return Prediction(*(part[positions] for part in self._raw[member]))

        ensemble = replace(self._ensemble, router=self._router.varied(variant) if variant else self._router)
        return ensemble.route(self._windows, self._levels, recent=self._recent, run=recall)

    def member(self, name: str) -> Prediction:
        windows, point, quantiles = self._windows, self.alone[name].point, self._raw[name].quantiles
        calibration, fitted = self._router.calibration_of(name), self._ensemble.spec.levels
        asked, core = (
            Prediction(point, calibration.apply(windows, quantiles, fitted, some)).deliverable(windows)
            for some in (self._levels, CORE)
        )
        core_quantiles = np.where(snow_risk(windows)[..., None] > 0, np.nan, core.quantiles)
        return self.adapt(own_route(under_snow(windows, asked, self._levels), core_quantiles))

    def adapt(self, routed: Routed) -> Prediction:
        """A refit starts with no record, as a newly promoted bundle does."""
        plan, windows, point = self._router.plan, self._windows, routed.prediction.point
        if not plan.adapts:
            return routed.prediction
        adaptations = [
            adaptation
            for period in self._periods
            for adaptation in in_turn(windows[period], point[period], routed.core[period], plan.minimise)
        ]
        return adapted(windows, routed, adaptations)
