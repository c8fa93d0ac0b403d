"""The router beside its rivals on one plant. Each rival is calibrated and adapted as the router is."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from pvray.arrays import Ints
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.adaptation import MissRecord, adapted
from pvray.routing.ensemble import Ensemble, Routed
from pvray.routing.finishing import Finished, finish
from pvray.routing.replay import Replay
from pvray.routing.router import Variant


class Comparison:
    """It goes through the plant's windows in time order, a stretch at a time, and keeps each rival's record."""

    _replay: Replay

    def __init__(self, ensemble: Ensemble, levels: Sequence[float]) -> None:
        self._ensemble, self._levels, self._router = ensemble, levels, ensemble.router.remembering()
        self._records: dict[str, MissRecord] = defaultdict(partial(MissRecord, self._router.plan.minimise))
        self.alone: dict[str, Prediction] = {}
        """The present stretch, as a request for each member would get it."""

    def turn_to(self, windows: Windows, raw: Mapping[str, Prediction]) -> None:
        """Take the next selection of the plant's windows, with what each member forecast."""

        def recall(member: str, positions: Ints) -> Prediction:
            return Prediction(*(part[positions] for part in raw[member]))

        self._replay = Replay(self._ensemble, windows, recall, after=self._replay if self.alone else None)
        self.alone = {name: self._ensemble.alone(forecast, windows, self._levels) for name, forecast in raw.items()}

    def forget(self) -> None:
        """A refit starts with no record, as a newly promoted bundle does."""
        self._records.clear()

    def route(self, variant: Variant | None = None) -> Routed:
        return self._replay.route(self._levels, self._router.varied(variant) if variant else self._router)

    def member(self, name: str) -> Prediction:
        raw = Prediction(self.alone[name].point, self._replay.raw(name).quantiles)
        fitted, calibration = self._ensemble.spec.levels, self._router.calibration_of(name)
        return self.adapt(name, finish(self._replay.windows, raw, fitted, self._levels, calibration))

    def adapt(self, name: str, forecast: Finished) -> Prediction:
        """Add the stretch to the record of the rival of this name, and correct it by that. Call it once for each."""
        if not self._router.plan.adapts:
            return forecast.prediction
        windows, record = self._replay.windows, self._records[name]
        record.add(windows, forecast)
        return adapted(windows, forecast, record.known_at(windows.issued_at))
