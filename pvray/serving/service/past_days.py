"""A server's store as the archive of the days that it delivered."""

import numpy as np
import orjson

from pvray.bundle.manifest import Manifest
from pvray.evaluation.metrics import interval
from pvray.experiment.source import CURTAILED
from pvray.features.schedule import reach
from pvray.features.timeline import Readings
from pvray.forecasting.past_days.evidence import LastForecasts
from pvray.serving.store import ledger
from pvray.serving.store.database import Database
from pvray.serving.store.source import stored, stored_measurements
from pvray.site import Site
from pvray.sources.contract import Span
from pvray.sources.merge import FOREVER, known_at


class DeliveredDays:
    origin = "the server's store"

    def __init__(self, database: Database, manifest: Manifest, now: int) -> None:
        self._database, self._manifest, self._now = database, manifest, now

    def forecasts(self, site: Site, span: Span) -> LastForecasts:
        levels = [f"{level:g}" for level in interval(self._manifest.task.quantiles)]
        span = span[0], min(span[1], self._now - site.seconds_to_arrive)  # what cannot have been measured is no gap
        warnings: list[str] = []
        last: dict[int, list[float]] = {}
        for entry in ledger.delivered(self._database, site, span[0] - reach(self._manifest.task), span[1]):
            answer = orjson.loads(entry.json())
            unknown = [np.nan] * len(answer["time"])
            series = (answer["forecast_kw"], *(answer["quantiles"].get(level, unknown) for level in levels))
            for step, values in enumerate(zip(*series, strict=True)):
                if span[0] <= (time := entry.start + step * site.step_seconds) <= span[1]:
                    last[time] = [time, entry.issued_at, *values]
                    warnings += answer["warnings"] if values[0] else ()
        times, issued_at, point, low, high = np.array(sorted(last.values()), np.float64).reshape(-1, 5).T
        return LastForecasts(
            times.astype(np.int64), issued_at.astype(np.int64), point, low, high, tuple(dict.fromkeys(warnings))
        )

    def measured(self, site: Site, span: Span) -> Readings:
        """With the marks of curtailment, which merging the sources turns into gaps."""
        readings = stored_measurements(self._database, site, span)
        for source in stored(self._database, site, span, weather_until=-1):
            if CURTAILED in source.measured.columns:
                marked = source.measured.time[np.nan_to_num(source.measured.columns[CURTAILED]) != 0]
                marks = np.maximum(readings.columns.get(CURTAILED, 0), np.isin(readings.time, marked), dtype=np.float32)
                readings = readings._replace(columns={**readings.columns, CURTAILED: marks})
        return readings

    def weather(self, site: Site, span: Span) -> Readings:
        return known_at(FOREVER, stored(self._database, site, span), site, span, self._manifest.spec.layout).weather
