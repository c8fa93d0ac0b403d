"""Forecasting with a run's present bundle and its store."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pvray.bundle.store import Bundle, ModelCache
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings, span_needed
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import RunMember, answer
from pvray.forecasting.neighbours import NeighbourReader
from pvray.forecasting.request import Forecast, Request
from pvray.models.contract import Prediction
from pvray.serving.config import RunPaths
from pvray.serving.messages.answers import forecast_json
from pvray.serving.service import delays, scores
from pvray.serving.service.bundles import BundleInService
from pvray.serving.service.clock import Clock
from pvray.serving.service.groups import record_groups
from pvray.serving.service.intake import take_in
from pvray.serving.service.issued import IssuedForecasts
from pvray.serving.service.members import Members
from pvray.serving.service.sizes import SizeRecords
from pvray.serving.store import ledger, live_scores
from pvray.serving.store.database import StoreError
from pvray.serving.store.neighbours import stored_neighbours
from pvray.serving.store.observations import newest
from pvray.serving.store.source import stored
from pvray.serving.telemetry import Meter
from pvray.site import Site
from pvray.sources.contract import Contribution, DataSource, Rank, Span
from pvray.sources.merge import known_at

logger = logging.getLogger(__name__)

LATE_SECONDS = 120

_SIZE_SECONDS = 70 * DAY  # the most history that one forecast looks through for a change of size

T = TypeVar("T")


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
    feed: Contribution | None = None
    """For a scheduled forecast, what the experiment's tables and providers have."""
    late: bool = False

    def warned(self, *warnings: str) -> "ServedRequest":
        return replace(self, warnings=(*self.warnings, *warnings))


class Answered(NamedTuple):
    forecast: Forecast
    json: bytes


class Service:
    def __init__(self, paths: RunPaths, cache: ModelCache, members: Members, meter: Meter, clock: Clock) -> None:
        self.name, self.paths, self.database = paths.name, paths, paths.database()
        self.members, self._meter, self.clock = members, meter, clock
        self.release = BundleInService(paths, self.database, cache, members)
        self.sizes = SizeRecords(self.database)
        self.issued = IssuedForecasts(self.database, self.now)

    @property
    def bundle(self) -> Bundle:
        return self.release.bundle

    def now(self) -> int:
        return int(self.clock())

    def forecast(self, bundle: Bundle, asked: Sequence[ServedRequest]) -> list[Answered]:
        """Trouble with the store costs a warning, never the forecast."""
        informed = self._all_informed(bundle, asked)
        made = self.with_members(bundle, partial(answer, bundle, [each.request for each in informed]))
        answers = []
        for forecast, each in zip(made, informed, strict=True):
            answers.append(self._answered(forecast, *each.warnings, late=each.late))
            before, after = each.request.sizes, forecast.sizes
            if (each.record or each.feed) and before and after and after.until > before.until:
                self.sizes.advance(bundle, forecast.plant, after)
        if due := {at: each.request for at, each in enumerate(asked) if each.record}:
            try:
                with self.database.transaction((request.site.id for request in due.values()), flush=False):
                    passed_over = [at for at, request in due.items() if not self._record(bundle, request, answers[at])]
                    self._record_groups(bundle, list(due.values()))
                reason = "the schedule has issued one for this time"
            except StoreError as error:
                logger.error("Forecasts of %s were not recorded: %s", self.name, error)
                passed_over, reason = list(due), str(error)
            for at in passed_over:
                answers[at] = self._answered(answers[at].forecast, f"This forecast could not be recorded ({reason}).")
        for warned, count in Counter(bool(each.forecast.warnings) for each in answers).items():
            self._meter.report("forecasts", count, run=self.name, version=bundle.version, warned=str(warned).lower())
        return answers

    def observe(self, bundle: Bundle, plant: str, history: Readings, weather: Readings) -> str | None:
        """Return once the readings are on disk, with the reason if some were set aside."""
        site, now = bundle.manifest.plants[plant].site, self.now()
        with self.database.transaction([plant]):
            verdict = take_in(
                self.database, bundle.manifest, site, Contribution(Rank.POSTED, history, weather), now, now
            )
        if len(history.time):
            self._meter.report("observations", len(history.time), run=self.name)
        scores.report(self._meter, scores.last_week(self.database, self.name, bundle, plant))
        return verdict.reason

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

    def _answered(self, forecast: Forecast, *warnings: str, late: bool = False) -> Answered:
        forecast = replace(forecast, warnings=(*forecast.warnings, *warnings))
        return Answered(forecast, forecast_json(forecast, self.name, late))

    def _record(self, bundle: Bundle, request: Request, answered: Answered) -> bool:
        manifest, site, issued_at = bundle.manifest, request.site, request.issued_at
        if not ledger.record(self.database, manifest, site, [ledger.entry_of(manifest, site, *answered, "request")]):
            return False
        # The weather that lay ahead of this request is the past of later ones.
        _, end = span_needed(site, manifest.task, manifest.cleaning, issued_at, issued_at)
        ahead = (request.weather.time > issued_at - site.seconds_to_complete) & (request.weather.time <= end)
        sent = Contribution(Rank.POSTED, weather=request.weather.where(ahead))
        take_in(self.database, manifest, site, sent, issued_at, self.now())
        self.sizes.share(site.id)
        if abs(self.now() - issued_at) <= LATE_SECONDS:
            measured = request.measured.time[np.flatnonzero(np.isfinite(request.measured.columns.get("power_kw", [])))]
            last = max(int(measured.max(initial=0)), newest(self.database, site) or 0)
            delays.note(self.database, site, issued_at, last or None)
        return True

    def _record_groups(self, bundle: Bundle, requests: Sequence[Request]) -> None:
        groups = bundle.manifest.totals.groups
        for issued_at in {request.issued_at for request in requests} if groups else ():
            plants = {request.site.id for request in requests if request.issued_at == issued_at}
            names = [name for name, group in groups.items() if not plants.isdisjoint(group.plants)]
            record_groups(self.database, bundle.manifest, issued_at, "request", names)

    def _all_informed(self, bundle: Bundle, asked: Sequence[ServedRequest]) -> list[ServedRequest]:
        if self.release.complaint:
            asked = [each.warned(self.release.complaint) for each in asked]
        try:
            with self.database.connection():
                neighbours = stored_neighbours(self.database, bundle.manifest)
                warnings = self._standing_warnings(bundle, [each.request for each in asked])
                informed = (self._informed(_with_neighbours(each, neighbours)) for each in asked)
                return [each.warned(*own) for each, own in zip(informed, warnings, strict=True)]
        except StoreError as error:
            logger.error("The store of %s could not be read: %s", self.name, error)
            warning = f"The store could not be read ({error}), so only the request's own data is used."
            return [_merged(each, [], _span_of(each)).warned(warning) for each in asked]

    def _informed(self, asked: ServedRequest) -> ServedRequest:
        """Add what the store knows."""
        request, manifest, database = asked.request, asked.bundle.manifest, self.database
        site, now, span = request.site, request.issued_at, _span_of(asked)
        if site.id not in manifest.plants:
            return _merged(asked, [], span)
        sizes = None
        if site.rules.follows_size:
            sizes = self.sizes.of(asked.bundle, site.id, now - DAY - site.seconds_to_arrive)
            if (unseen := max(sizes.until - DAY, now - _SIZE_SECONDS)) < span[0]:
                span = (unseen - (unseen - span[0]) % site.step_seconds, span[1])

        # A request's weather for the targets is never recalled, so that a dead feed cannot go unnoticed. The
        # schedule's is, since it watches the weather's age.
        weather_until = span[1] if asked.feed else now - site.seconds_to_complete
        if _is_whole(request.weather, site, (span[0], weather_until), manifest.spec.layout.forecast):
            weather_until = -1
        measured_names = ("power_kw", *manifest.spec.layout.observed)
        has_history = _is_whole(request.measured, site, (span[0], now - site.seconds_to_arrive), measured_names)
        kept = [] if has_history and weather_until < 0 else stored(database, site, span, weather_until)
        request = _merged(asked, kept, span).request

        errors, adaptation = request.recent_errors, request.adaptation
        if not errors and manifest.router.uses_recent_errors:
            errors = live_scores.recent_errors(database, manifest, site.id, now)
        if not adaptation and manifest.router.adapts:
            adaptation = live_scores.adaptation(database, manifest, asked.bundle.version, site.id, now)
        request = replace(request, recent_errors=errors, adaptation=adaptation, sizes=sizes)
        return replace(asked, request=request)

    def _standing_warnings(self, bundle: Bundle, requests: Sequence[Request]) -> list[list[str]]:
        """Return each request's warnings of drift and of late measurements. The store is asked for many at once."""
        manifest, due = bundle.manifest, defaultdict(set)
        for request in requests:
            if request.site.id in manifest.plants:
                due[request.issued_at].add(request.site.id)
        scored = {
            (plant, now): week
            for now, plants in due.items()
            for plant, week in live_scores.scores_of(self.database, manifest, bundle.version, plants, now).items()
        }
        ages = delays.seen_of(self.database, set().union(*due.values()))
        return [
            [
                *live_scores.drift(scored.get((request.site.id, request.issued_at), [])),
                *filter(None, [delays.mismatch(request.site, ages.get(request.site.id))]),
            ]
            for request in requests
        ]


def _with_neighbours(asked: ServedRequest, reader: NeighbourReader) -> ServedRequest:
    request = asked.request
    if request.neighbours is not None:
        return asked
    return replace(asked, request=replace(request, neighbours=reader.around(request.site, request.issued_at)))


def _span_of(asked: ServedRequest) -> Span:
    manifest, now = asked.bundle.manifest, asked.request.issued_at
    return span_needed(asked.request.site, manifest.task, manifest.cleaning, now, now)


def _merged(asked: ServedRequest, kept: Sequence[DataSource], span: Span) -> ServedRequest:
    """Put in place of a request's own readings all that was known at its issue time."""
    request, now = asked.request, asked.request.issued_at
    weather = request.weather
    if kept:  # what the caller sends is the newest that there is
        weather = weather._replace(issued_at=np.minimum(weather.time, now))
    sources = [Contribution(Rank.REQUEST, request.measured, weather), *kept, *filter(None, [asked.feed])]
    known = known_at(now, sources, request.site, span, asked.bundle.manifest.spec.layout)
    return replace(asked, request=replace(request, measured=known.measured, weather=known.newest_weather(now)))


def _is_whole(sent: Readings, site: Site, span: Span, names: Sequence[str]) -> bool:
    """Whether a request has every value of the span, so that the store can add nothing. Its stamps are unique."""
    inside = (sent.time >= span[0]) & (sent.time <= span[1])
    if names and inside.sum() <= (span[1] - span[0]) // site.step_seconds:
        return False
    if not sent.columns.keys() >= set(names):
        return False
    return not names or not (np.isnan([sent.columns[name] for name in names]) & inside).any()
