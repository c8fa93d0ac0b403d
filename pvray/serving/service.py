"""One run in service: its present bundle, its store, and forecasting with both."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pvray.bundle.store import Bundle, ModelCache
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import UserError
from pvray.evaluation.metrics import interval
from pvray.features.schedule import DAY, reach
from pvray.features.timeline import Readings, span_needed
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import RunMember, answer
from pvray.forecasting.request import Forecast, Request
from pvray.models.contract import Prediction
from pvray.serving.config import MAX_ROWS, RunPaths
from pvray.serving.http.answers import forecast_json
from pvray.serving.http.schemas import LiveScores
from pvray.serving.live import delays
from pvray.serving.members import Members
from pvray.serving.rehearsal import rehearse
from pvray.serving.store import ledger, live_scores, notes, retention
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import NOTHING, Kind, completed, is_whole, keep, measured_names, newest, recall
from pvray.serving.store.releases import Releases
from pvray.serving.telemetry import Meter
from pvray.site import Site

logger = logging.getLogger(__name__)

LATE_SECONDS = 120

_SHOWN_DAYS = 10
_RETRY_SECONDS = 30
_PRUNING_SECONDS = 6 * 3600
_SIZE_SECONDS = 70 * DAY  # the most history that one forecast looks through for a change of size
_EARLY_SECONDS = 300  # a client's clock may be this far ahead

T = TypeVar("T")

Clock = Callable[[], float]
"""Tells the time in seconds since 1970."""


@dataclass(frozen=True)
class ServedRequest:
    """A checked request, tied to the bundle that was in service when it came."""

    service: "Service"
    bundle: Bundle
    request: Request
    record: bool
    warnings: tuple[str, ...] = ()
    fetches: bool = False
    """Whether its weather is still to come from the run's provider."""
    scheduled: bool = False
    late: bool = False

    def warned(self, *warnings: str) -> "ServedRequest":
        return replace(self, warnings=(*self.warnings, *warnings))


class Answered(NamedTuple):
    forecast: Forecast
    json: bytes


class Service:
    def __init__(self, paths: RunPaths, cache: ModelCache, members: Members, meter: Meter, clock: Clock) -> None:
        self.name, self.paths, self.database = paths.name, paths, paths.database()
        self.members, self.clock = members, clock
        self._releases, self._cache, self._meter = Releases(self.database, paths.bundles), cache, meter
        self.bundle, self.complaint = self._releases.open(self._first_version(), cache), ""
        self.unrecorded: dict[str, list[ledger.Entry]] = {}
        """Each plant's scheduled forecasts that wait for the store to come back."""
        self._last_seen: dict[str, ledger.Entry] = {}
        self._sizes: dict[str, tuple[str, SizeRecord]] = {}
        """Each plant's newest record of its size, with the bundle's version."""
        self._unkept_sizes: set[str] = set()
        self._pruned_at = 0.0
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
                if version == self._tried[0] and self.complaint and time.monotonic() < self._tried[1]:
                    return
                self._tried = (version, time.monotonic() + _RETRY_SECONDS)
                self.bundle = self._warm(self._releases.open(version, self._cache))
                logger.info("%s now serves %s", self.name, version)
            self.complaint = ""
        except StoreError:  # each forecast says so itself
            return
        except Exception as error:
            complaint = f"This is not the version that should be in service, which could not be loaded: {error}"
            if complaint != self.complaint:
                logger.exception("%s stays at %s", self.name, self.bundle.version)
            self.complaint = complaint

    def now(self) -> int:
        return int(self.clock())

    def prune(self) -> None:
        """Apply the retention, every few hours."""
        if abs(self.clock() - self._pruned_at) >= _PRUNING_SECONDS:
            retention.prune(self.database, reach(self.bundle.manifest.task), self.now() + DAY)
            self._pruned_at = self.clock()

    def forecast(self, bundle: Bundle, orders: Sequence[ServedRequest]) -> list[Answered]:
        """Trouble with the store costs a warning, never the forecast."""
        informed = self._all_informed(orders)
        made = self.with_members(bundle, partial(answer, bundle, [order.request for order in informed]))
        answers = [
            self._answered(forecast, *order.warnings, late=order.late)
            for forecast, order in zip(made, informed, strict=True)
        ]
        for forecast, order in zip(made, informed, strict=True):
            known = order.request.sizes
            if (order.record or order.scheduled) and known and forecast.sizes and forecast.sizes.until > known.until:
                self._sizes[forecast.plant] = (bundle.version, forecast.sizes)
                self._unkept_sizes.add(forecast.plant)
        if due := {at: order.request for at, order in enumerate(orders) if order.record}:
            try:
                with self.database.transaction((request.site.id for request in due.values()), flush=False):
                    passed_over = [at for at, request in due.items() if not self._record(bundle, request, answers[at])]
                reason = "the schedule has issued one for this time"
            except StoreError as error:
                logger.error("Forecasts of %s were not recorded: %s", self.name, error)
                passed_over, reason = list(due), str(error)
            for at in passed_over:
                answers[at] = self._answered(answers[at].forecast, f"This forecast could not be recorded ({reason}).")
        for warned, count in Counter(bool(each.forecast.warnings) for each in answers).items():
            self._meter.report("forecasts", count, run=self.name, version=bundle.version, warned=str(warned).lower())
        return answers

    def sizes(self, bundle: Bundle, plant: str, wanted_until: float = float("inf")) -> SizeRecord:
        """Return what is known of a plant's size. The store is asked unless this replica knows enough."""
        version, record = self._sizes.get(plant, ("", None))
        if record is None or version != bundle.version:
            record = bundle.manifest.plants[plant].sizes
        noted = notes.read(self.database, "sizes", plant) if record.until < wanted_until else None
        if noted and noted["version"] == bundle.version and noted["until"] > record.until:
            self._sizes[plant] = (bundle.version, record := SizeRecord.model_validate_json(noted["record"]))
        return record

    def keep_sizes(self, plant: str) -> None:
        """Let the other replicas have what a forecast has added to the record, within a transaction."""
        if plant in self._unkept_sizes:
            self._unkept_sizes.discard(plant)
            version, record = self._sizes[plant]
            noted = {"version": version, "until": record.until, "record": record.model_dump_json()}
            notes.write(self.database, "sizes", noted, plant)

    def issued(self, plant: str, issued_at: int | None = None) -> ledger.Entry | None:
        """Return the forecast of an issue time, by default the latest that has come."""
        first, last = (issued_at, issued_at) if issued_at else (0, self.now() + _EARLY_SECONDS)
        try:
            entry = ledger.issued(self.database, plant, first, last)
        except StoreError:
            if held := self._held(plant, first, last):
                return held[-1]
            raise
        if entry and not issued_at:
            self._last_seen[plant] = entry
        waiting = (each for each in self.unrecorded.get(plant, ()) if first <= each.issued_at <= last)
        return max(filter(None, [entry, *waiting]), key=lambda each: each.issued_at, default=None)

    def remember(self, plant: str, issued_at: int | None) -> None:
        """Have the latest forecast at hand for an outage of the store."""
        if plant not in self._last_seen or self._last_seen[plant].issued_at != issued_at:
            self.issued(plant)

    def covering(self, bundle: Bundle, site: Site, since: int, last: int | None) -> list[ledger.Entry]:
        """Like `ledger.covering`, but during an outage of the store with what this replica has."""
        last = last or self.now() + _EARLY_SECONDS
        try:
            stored = ledger.covering(self.database, bundle.manifest, site, since, last)
        except StoreError:
            if held := self._held(site.id, 0, last):
                return held
            raise
        return (
            stored + self._held(site.id, stored[-1].issued_at + 1, last) if stored else self._held(site.id, since, last)
        )

    def take_in(self, bundle: Bundle, site: Site, history: Readings, weather: Readings, weather_at: int | None) -> None:
        """Store readings within a transaction, and score the forecasts on which they bear.

        `weather_at` is when the weather's newest run came out. Without runs, weather is new when it changes the store.
        """
        if changed := keep(self.database, site, "history", history):
            ledger.settle(self.database, bundle.manifest, site, *changed)
        if keep(self.database, site, "weather", weather) or weather_at:
            noted = notes.read(self.database, "weather_at", site.id) or 0
            notes.write(self.database, "weather_at", max(noted, min(weather_at or self.now(), self.now())), site.id)

    def observe(self, bundle: Bundle, plant: str, history: Readings, weather: Readings) -> None:
        """Return once the readings are on disk."""
        site = bundle.manifest.plants[plant].site
        with self.database.transaction([plant]):
            self.take_in(bundle, site, history, weather.as_of(weather.time), newest_run(weather))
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
        names = measured_names(bundle.manifest)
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

    def with_members(self, bundle: Bundle, work: Callable[[RunMember], T]) -> T:
        """Like `Members.supervise`, with each member's runs and failures counted."""
        return self.members.supervise(bundle, lambda run: work(partial(self._counted, run)))

    def _counted(self, run: RunMember, name: str, windows: Windows) -> Prediction:
        self._meter.report("member_runs", len(windows), run=self.name, model=name)
        try:
            return run(name, windows)
        except Exception:
            self._meter.report("member_failures", len(windows), run=self.name, model=name)
            raise

    def _held(self, plant: str, first: int, last: int) -> list[ledger.Entry]:
        held = filter(None, [self._last_seen.get(plant), *self.unrecorded.get(plant, ())])
        return [each for each in held if first <= each.issued_at <= last]

    def _first_version(self) -> str:
        try:
            if self._releases.current() is None:
                self._releases.admit(Bundle.open(self.paths.source))
            return str(self._releases.current())
        except StoreError as error:
            if version := self._releases.last_known():
                return version
            raise UserError(f"{self.database.name}: cannot use this store ({error}).") from None

    def _answered(self, forecast: Forecast, *warnings: str, late: bool = False) -> Answered:
        forecast = replace(forecast, warnings=(*forecast.warnings, *warnings))
        return Answered(forecast, forecast_json(forecast, self.name, late))

    def _record(self, bundle: Bundle, request: Request, answered: Answered) -> bool:
        site, entry = request.site, ledger.entry_of(bundle.manifest, request.site, *answered, "request")
        if kept := ledger.record(self.database, bundle.manifest, site, [entry]):
            self.take_in(bundle, site, NOTHING, _future_covariates(bundle, request), None)
            self.keep_sizes(site.id)
            if abs(self.now() - request.issued_at) <= LATE_SECONDS:
                sent = request.measured.time[np.flatnonzero(np.isfinite(request.measured.columns.get("power_kw", [])))]
                last = max(int(sent.max(initial=0)), newest(self.database, site) or 0)
                delays.note(self.database, site, request.issued_at, last or None)
        return bool(kept)

    def _warm(self, bundle: Bundle) -> Bundle:
        rehearse(bundle, [name for name in bundle.manifest.members if not self.members.is_remote(name)])
        return bundle

    def _all_informed(self, orders: Sequence[ServedRequest]) -> list[ServedRequest]:
        orders = [order.warned(self.complaint) if self.complaint else order for order in orders]
        try:
            with self.database.connection():
                return [self._informed(order) for order in orders]
        except StoreError as error:
            logger.error("The store of %s could not be read: %s", self.name, error)
            warning = f"The store could not be read ({error}), so only the request's own data is used."
            return [order.warned(warning) for order in orders]

    def _informed(self, order: ServedRequest) -> ServedRequest:
        """Add what the store knows.

        A request's weather for the targets is never recalled, so a dead feed cannot go unnoticed. The schedule's is,
        since it watches the weather's age.
        """
        request, manifest, database = order.request, order.bundle.manifest, self.database
        site, now, layout = request.site, request.issued_at, manifest.spec.layout
        if site.id not in manifest.plants:
            return order
        span = span_needed(site, manifest.task, manifest.cleaning, now, now)
        sizes = (
            self.sizes(order.bundle, site.id, now - DAY - site.seconds_to_arrive) if site.rules.follows_size else None
        )
        if sizes and (unseen := max(sizes.until - DAY, now - _SIZE_SECONDS)) < span[0]:
            span = (unseen - (unseen - span[0]) % site.step_seconds, span[1])

        def filled(sent: Readings, kind: Kind, until: int, names: Sequence[str]) -> Readings:
            if is_whole(sent, site, (span[0], until), names):
                return sent
            return completed(sent, recall(database, site, kind, (span[0], until), names), site, span)

        measured = filled(request.measured, "history", now - site.seconds_to_arrive, measured_names(manifest))
        until = span[1] if order.scheduled else now - site.seconds_to_complete
        weather = filled(request.weather, "weather", until, layout.forecast)
        errors = request.recent_errors
        if not errors and manifest.router.uses_recent_errors:
            errors = live_scores.recent_errors(database, manifest, site.id, now)
        adaptation = request.adaptation
        if not adaptation and manifest.router.adapts:
            adaptation = live_scores.adaptation(database, manifest, order.bundle.version, site.id, now)
        drift = live_scores.drift(live_scores.scores(database, manifest, order.bundle.version, site.id, now))
        request = replace(
            request, measured=measured, weather=weather, recent_errors=errors, adaptation=adaptation, sizes=sizes
        )
        delay = delays.mismatch(site, delays.seen(database, site.id))
        return replace(order, request=request).warned(*drift, *filter(None, [delay]))


def newest_run(weather: Readings) -> int | None:
    return None if weather.issued_at is None else int(weather.issued_at.max(initial=0)) or None


def _future_covariates(bundle: Bundle, request: Request) -> Readings:
    """Return the weather that lay ahead of a request, which later ones read as their past."""
    now, site, stamps = request.issued_at, request.site, request.weather.time
    _, end = span_needed(site, bundle.manifest.task, bundle.manifest.cleaning, now, now)
    return request.weather.where((stamps > now - site.seconds_to_complete) & (stamps <= end))
