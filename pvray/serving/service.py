"""One run in service: its present bundle, its store, and forecasting with both."""

import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

from pvray.bundle.store import Bundle, ModelCache
from pvray.errors import UserError
from pvray.evaluation.metrics import interval
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings, span_needed
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import answer
from pvray.forecasting.request import Request
from pvray.models.contract import Prediction
from pvray.serving.config import MAX_ROWS, RunPaths
from pvray.serving.http.answers import forecast_json
from pvray.serving.http.schemas import LiveScores
from pvray.serving.members import Members
from pvray.serving.rehearsal import rehearse
from pvray.serving.store import ledger, live_scores
from pvray.serving.store.database import Database
from pvray.serving.store.observations import completed, keep, newest, recall
from pvray.serving.store.releases import Releases
from pvray.serving.telemetry import Meter

logger = logging.getLogger(__name__)

_SHOWN_DAYS = 10
_RETRY_SECONDS = 30


@dataclass(frozen=True)
class Order:
    """A checked request, tied to the bundle that was in service when it came."""

    service: "Service"
    bundle: Bundle
    request: Request
    record: bool
    warnings: tuple[str, ...] = ()

    def warned(self, *warnings: str) -> "Order":
        return replace(self, warnings=(*self.warnings, *warnings))


class Service:
    def __init__(self, paths: RunPaths, cache: ModelCache, members: Members, meter: Meter) -> None:
        self.name, self.database, self.members = paths.name, Database(paths.state), members
        self._releases, self._cache, self._meter = Releases(self.database), cache, meter
        if self._releases.current() is None:
            self._releases.admit(Bundle.open(paths.source))
        self.bundle, self._complaint = self._releases.open(str(self._releases.current()), cache), ""
        self._tried = ("", 0.0)
        try:
            self._warm(self.bundle)
        except UserError:
            logger.exception("%s starts with a member that fails", self.name)

    def refresh(self) -> None:
        """Follow a promotion or a rollback. The present bundle serves until the other is checked and warm."""
        try:
            version = self._releases.current()
            if version and version != self.bundle.version:
                if version == self._tried[0] and self._complaint and time.monotonic() < self._tried[1]:
                    return
                self._tried = (version, time.monotonic() + _RETRY_SECONDS)
                self.bundle = self._warm(self._releases.open(version, self._cache))
                logger.info("%s now serves %s", self.name, version)
            self._complaint = ""
        except Exception as error:
            complaint = f"This is not the version that should be in service, which could not be loaded: {error}"
            if complaint != self._complaint:
                logger.exception("%s stays at %s", self.name, self.bundle.version)
            self._complaint = complaint

    def forecast(self, bundle: Bundle, orders: Sequence[Order]) -> list[bytes]:
        """Answer in JSON. Trouble with the store costs a warning, never the forecast."""
        informed = [self._informed(order) for order in orders]
        made = answer(bundle, [order.request for order in informed], partial(self._run, bundle))
        forecasts = [
            replace(forecast, warnings=forecast.warnings + order.warnings)
            for forecast, order in zip(made, informed, strict=True)
        ]
        answers = [forecast_json(forecast, self.name) for forecast in forecasts]
        if due := [at for at, order in enumerate(orders) if order.record]:
            try:
                with self.database.transaction(flush=False):
                    for at in due:
                        request = orders[at].request
                        ledger.record(self.database, bundle.manifest, request.site, forecasts[at], answers[at])
                        keep(self.database, request.site, "weather", _future_covariates(bundle, request))
            except sqlite3.Error as error:
                logger.exception("Forecasts of %s were not recorded", self.name)
                for at in due:
                    warnings = (*forecasts[at].warnings, f"This forecast could not be recorded ({error}).")
                    answers[at] = forecast_json(replace(forecasts[at], warnings=warnings), self.name)
        for warned, count in Counter(bool(forecast.warnings) for forecast in forecasts).items():
            self._meter.report("forecasts", count, run=self.name, version=bundle.version, warned=str(warned).lower())
        return answers

    def observe(self, bundle: Bundle, plant: str, history: Readings, weather: Readings) -> None:
        """Return once the readings are on disk."""
        site = bundle.manifest.plants[plant].site
        with self.database.transaction():
            keep(self.database, site, "history", history)
            keep(self.database, site, "weather", weather.as_of(weather.time))
            if "power_kw" in history.columns:
                ledger.settle(self.database, bundle.manifest, site, int(history.time.min()), int(history.time.max()))
        if len(history.time):
            self._meter.report("observations", len(history.time), run=self.name)
        scored = self.scores(bundle, plant)
        self._meter.report("drift", len(scored.warnings), run=self.name, plant=plant)
        for score in scored.scores:
            self._meter.report("live_nmae", score.nmae, run=self.name, plant=plant, model=score.model)
            if score.coverage is not None:
                self._meter.report("live_coverage", score.coverage, run=self.name, plant=plant, model=score.model)

    def observed(self, bundle: Bundle, plant: str, start: int | None, end: int | None) -> Readings:
        site = bundle.manifest.plants[plant].site
        end = end or newest(self.database, site) or 0
        start = start or end - _SHOWN_DAYS * DAY
        if (end - start) // site.step_seconds >= MAX_ROWS:
            raise UserError(f"start: the span has more than {MAX_ROWS} steps. Ask for a shorter one.")
        first = start + (site.phase_seconds - start) % site.step_seconds
        names = ("power_kw", *bundle.manifest.spec.layout.observed)
        return recall(self.database, site, "history", (first, end), names)

    def scores(self, bundle: Bundle, plant: str) -> LiveScores:
        until = live_scores.last_scored(self.database, plant, bundle.version)
        scores = live_scores.scores(self.database, bundle.manifest, bundle.version, plant, until) if until else []
        return LiveScores(
            plant=plant,
            run=self.name,
            version=bundle.version,
            until=datetime.fromtimestamp(until, UTC) if until else None,
            interval=interval(bundle.manifest.task.quantiles),
            scores=scores,
            warnings=list(live_scores.drift(scores)),
        )

    def _warm(self, bundle: Bundle) -> Bundle:
        rehearse(bundle, [name for name in bundle.manifest.members if not self.members.is_remote(name)])
        return bundle

    def _informed(self, order: Order) -> Order:
        """Add what the store knows. The targets' weather is never recalled, so a dead feed cannot go unnoticed."""
        if self._complaint:
            order = order.warned(self._complaint)
        request, manifest, database = order.request, order.bundle.manifest, self.database
        site, now, layout = request.site, request.issued_at, manifest.spec.layout
        if site.id not in manifest.plants:
            return order
        span = span_needed(site, manifest.task, manifest.cleaning, now, now)
        try:
            history = recall(database, site, "history", (span[0], now), ("power_kw", *layout.observed))
            weather = recall(database, site, "weather", (span[0], now - site.seconds_to_complete), layout.forecast)
            errors = request.recent_errors
            if not errors and manifest.router.uses_recent_errors:
                errors = live_scores.recent_errors(database, manifest, site.id, now)
            adaptation = request.adaptation
            if not adaptation and manifest.router.adapts:
                adaptation = live_scores.adaptation(database, manifest, order.bundle.version, site.id, now)
            drift = live_scores.drift(live_scores.scores(database, manifest, order.bundle.version, site.id, now))
        except sqlite3.Error as error:
            logger.exception("The store of %s could not be read", self.name)
            return order.warned(f"The store could not be read ({error}), so only the request's own data is used.")
        measured = completed(request.measured, history, site, span)
        weather = completed(request.weather, weather, site, span)
        request = replace(request, measured=measured, weather=weather, recent_errors=errors, adaptation=adaptation)
        return replace(order, request=request).warned(*drift)

    def _run(self, bundle: Bundle, name: str, windows: Windows) -> Prediction:
        self._meter.report("member_runs", len(windows), run=self.name, model=name)
        try:
            return self.members.run(bundle, name, windows)
        except Exception:
            self._meter.report("member_failures", len(windows), run=self.name, model=name)
            raise


def _future_covariates(bundle: Bundle, request: Request) -> Readings:
    """Return the weather that lay ahead of a request, which later ones read as their past."""
    now, site, stamps = request.issued_at, request.site, request.weather.time
    _, end = span_needed(site, bundle.manifest.task, bundle.manifest.cleaning, now, now)
    return request.weather.where((stamps > now - site.seconds_to_complete) & (stamps <= end))
