"""The router beside its rivals on one plant. Each rival is calibrated and adapted as the router is."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.experiment.learning import Objective
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.adaptation import MissRecord, adapted, in_turn
from pvray.routing.ensemble import CORE, Ensemble, Routed
from pvray.routing.router import Variant
from pvray.routing.snow import snow_risk, under_snow
from pvray.routing.track_record import RECENT_SECONDS, recent_errors


def own_route(forecast: Prediction, core: Floats) -> Routed:
    """Present one forecaster's answer as a routed one, so that it can be adapted."""
    whole = np.ones((*forecast.point.shape, 1), np.float32)
    return Routed(forecast, whole, whole * np.nan, np.zeros((len(whole), 1), bool), core)


def self_adapted(windows: Windows, forecast: Prediction, objective: Objective) -> Prediction:
    """Correct one plant's forecasts, which are at the levels of `CORE`, each by the misses of the earlier ones."""
    adaptations = in_turn(windows, forecast.point, forecast.quantiles, objective)
    return adapted(windows, own_route(forecast, forecast.quantiles), adaptations)


class Comparison:
    """It goes through the plant's windows in time order, a stretch at a time, and keeps each rival's record."""

    alone: dict[str, Prediction]
    """The present stretch, as a request for each member would get it."""

    def __init__(self, ensemble: Ensemble, levels: Sequence[float]) -> None:
        self._ensemble, self._levels, self._router = ensemble, levels, ensemble.router.remembering()
        self._records: dict[str, MissRecord] = defaultdict(partial(MissRecord, self._router.plan.minimise))
        self._lately: tuple[Windows, Floats] | None = None

    def turn_to(self, windows: Windows, raw: Mapping[str, Prediction]) -> None:
        """Take the next selection of the plant's windows, with what each member forecast."""
        self._windows, self._raw = windows, raw
        self.alone = {name: self._ensemble.alone(forecast, windows, self._levels) for name, forecast in raw.items()}
        lately = replace(windows, derived={})
        points = np.stack([self.alone[name].point for name in self._router.plan.members])
        if self._lately:
            earlier, their_points = self._lately
            kept = earlier.complete_at() > windows.issued_at[0] - RECENT_SECONDS
            lately = replace(lately, index=np.concatenate([earlier.index[kept], windows.index]))
            points = np.concatenate([their_points[:, kept], points], axis=1)
        self._lately, self._recent = (lately, points), recent_errors(lately, points)[-len(windows) :]

    def forget(self) -> None:
        """A refit starts with no record, as a newly promoted bundle does."""
        self._records.clear()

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
        return self.adapt(name, own_route(under_snow(windows, asked, self._levels), core_quantiles))

    def adapt(self, name: str, routed: Routed) -> Prediction:
        """Add the stretch to the record of the rival of this name, and correct it by that. Call it once for each."""
        if not self._router.plan.adapts:
            return routed.prediction
        windows, record = self._windows, self._records[name]
        record.add(windows, routed.prediction.point, routed.core)
        return adapted(windows, routed, record.known_at(windows.issued_at))
