"""Issuing every plant's forecast at its task's times.

Every replica runs a schedule. A lock lets one of them work at a time, and the ledger takes one scheduled forecast
for each plant and issue time, so a lock that is lost doubles nothing.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY, issue_times, reach
from pvray.features.timeline import span_needed
from pvray.forecasting.checks import iso
from pvray.forecasting.neighbours import NeighbourReader
from pvray.forecasting.request import Request
from pvray.routing.adaptation import MEMORY_SECONDS
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.gate import COMPARED_DAYS
from pvray.serving.live.feeds import Feeds
from pvray.serving.live.outbox import Outbox
from pvray.serving.live.replays import replayed
from pvray.serving.service import delays, freshness
from pvray.serving.service.batching import BATCH, Batcher
from pvray.serving.service.freshness import IssueTimes
from pvray.serving.service.intake import take_in
from pvray.serving.service.service import LATE_SECONDS, Answered, ServedRequest, Service
from pvray.serving.store import ledger, notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.neighbours import stored_neighbours
from pvray.serving.store.observations import newest, oldest_day
from pvray.serving.store.source import stored
from pvray.site import Site
from pvray.sources.contract import NOTHING, Contribution
from pvray.sources.merge import known_at

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 5
_RETRY_FAILURE_SECONDS = 60
_READING_SECONDS = 900
_WAIT_FOR_STORE_SECONDS = 60
_REPLAYING_SECONDS = 20  # of real time in one turn, so that a large fleet's replays hold up no issue
_CAUGHT_UP_TOGETHER = 16
_MOST_UNRECORDED = 20_000

When = TypeVar("When", bound=Hashable)


class _TakenIn(NamedTuple):
    """A batch of plants that is ready to be forecast."""

    issued_at: int
    feeds: Mapping[Site, Contribution]
    warnings: Mapping[Site, list[str]]


class Schedule:
    def __init__(self, service: Service, batcher: Batcher, outbox: Outbox | None) -> None:
        self._service, self._database, self._batcher, self._outbox = service, service.database, batcher, outbox
        self._feeds = Feeds()
        self._issued: dict[str, int] = {}
        """Each plant's last scheduled issue time, as of the last turn."""
        self._read_back: dict[str, int] = {}
        """For each plant, the gap in its record for which its history was last taken in ahead of the replays."""
        self._ticked_at, self._idle_until, self._read_at = 0, 0, 0

    def tick(self) -> None:
        """Do what is due by the service's clock. With nothing to do it returns at once."""
        now = self._service.now()
        if self._ticked_at <= now < self._idle_until:
            return
        bundle, pause = self._service.bundle, _RETRY_SECONDS
        plants = bundle.manifest.plants.values()
        times = {each.site.id: freshness.issues_around(bundle.manifest.task, each.site, now) for each in plants}
        with self._feeds.round():
            try:
                with self._database.exclusive("schedule", wait=False) as held:
                    if held:
                        pause = self._turn(bundle, times, now)
            except StoreError as error:
                logger.error("The schedule of %s cannot use the store: %s", self._service.name, error)
                self._without_the_store(bundle, times, now)
        next_issue = min(plant.next for plant in times.values())
        self._ticked_at, self._idle_until = now, min(now + pause, next_issue)

    def close(self) -> None:
        self._feeds.close()

    def _turn(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> int:
        """Return the seconds after which there may be more to do, apart from the next issue."""
        self._service.issued.hand_over(lambda entry: self._record(bundle, [entry]))
        self._issued = notes.ISSUED.read_all(self._database)
        caught_up = self._catch_up(bundle, times, now)
        due = {plant: own.current for plant, own in times.items() if self._issued.get(plant) != own.current}
        batches: Iterable[_TakenIn] = (self._gather(bundle, sites, at, now) for at, sites in _batches(bundle, due))
        if bundle.manifest.spec.layout.neighbours:  # a plant's neighbours may be in a later batch
            batches = list(batches)
        neighbours = stored_neighbours(self._database, bundle.manifest)
        for issued_at, feeds, warnings in batches:
            entries = self._forecasts(bundle, feeds, warnings, issued_at, now, neighbours)
            self._record(bundle, entries, on_time=now - issued_at <= LATE_SECONDS)
        if not 0 <= now - self._read_at < _READING_SECONDS:
            for plant in times.keys() - due.keys():
                site = bundle.manifest.plants[plant].site
                self._take_in(bundle, site, self._feeds.measured(bundle.manifest, site, times[plant].current, now))
            self._read_at = now
        for plant in times:
            self._service.issued.remember(plant, self._issued.get(plant))
        delivered = self._outbox is None or self._outbox.deliver()
        if not delivered or any(self._issued.get(plant) != issued_at for plant, issued_at in due.items()):
            return _RETRY_FAILURE_SECONDS
        return self._read_at + _READING_SECONDS - now if caught_up else 1

    def _gather(self, bundle: Bundle, sites: Sequence[Site], issued_at: int, now: int) -> _TakenIn:
        feeds = self._feeds.gather(bundle.manifest, sites, issued_at, issued_at, now)
        warnings = {site: self._take_in(bundle, site, feed, issued_at) for site, feed in feeds.items()}
        return _TakenIn(issued_at, feeds, warnings)

    def _without_the_store(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> None:
        """Wait a little, since a database restarts in seconds. Then issue from the feeds alone, and record later."""
        due = {}
        for plant, own in times.items():
            patience = min(_WAIT_FOR_STORE_SECONDS, (own.next - own.current) // 2)
            if self._issued.get(plant) != own.current and now - own.current >= patience:
                due[plant] = own.current
        for issued_at, sites in _batches(bundle, due):
            feeds = self._feeds.gather(bundle.manifest, sites, issued_at, issued_at, now)
            warnings = {site: list(feed.troubles.values()) for site, feed in feeds.items()}
            for entry in self._forecasts(bundle, feeds, warnings, issued_at, now):
                self._service.issued.hold(entry, most=max(_MOST_UNRECORDED // len(times), 2))
                self._issued[entry.plant] = issued_at
                if self._outbox:
                    self._outbox.offer(entry)

    def _catch_up(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> bool:
        """Take in the weeks before the service began, or those that it missed. Say whether all plants are done."""
        manifest, noted = bundle.manifest, notes.REPLAYED.read_all(self._database)
        deadline = time.monotonic() + _REPLAYING_SECONDS
        behind = {}
        for plant, own in times.items():
            until = noted[plant].until if plant in noted and noted[plant].version == bundle.version else 0
            if until < own.previous:
                behind[plant] = (until, own)
        # A replay reads its neighbours from the store, so all plants go into it before the first is replayed.
        waiting = {plant: when for plant, when in behind.items() if self._read_back.get(plant) != when[0]}
        for (until, own), sites in _batches(bundle, waiting if manifest.spec.layout.neighbours else {}):
            if time.monotonic() > deadline:
                return False
            _, since = _missed_since(manifest, until, own.current)
            for site, feed in self._feeds.gather(manifest, sites, since, own.current, now).items():
                self._take_in(bundle, site, feed, own.current, since)
                self._read_back[site.id] = until
        neighbours = stored_neighbours(self._database, manifest)
        for (until, own), sites in _batches(bundle, behind, _CAUGHT_UP_TOGETHER):
            if time.monotonic() > deadline:
                return False
            first, since = _missed_since(manifest, until, own.current)
            for site, feed in self._feeds.gather(manifest, sites, since, own.current, now).items():
                warnings = self._take_in(bundle, site, feed, own.current, since)
                unread = any(feed.troubles.get(kind) in warnings for kind in ("files", "database"))
                if unread or ("weather" in feed.troubles and not len(feed.weather.time)):
                    continue  # until the next turn
                entries = self._replays(bundle, site, feed, first, own.current, neighbours)
                done = own.current if self._issued.get(site.id) == own.current else own.previous
                with self._database.transaction([site.id], flush=False):
                    if entries:
                        ledger.record(self._database, manifest, site, entries)
                    notes.REPLAYED.write(self._database, notes.Replayed(bundle.version, done), site.id)
        return True

    def _replays(
        self, bundle: Bundle, site: Site, feed: Contribution, first: int, now: int, neighbours: NeighbourReader
    ) -> list[ledger.Entry]:
        """Return the forecasts from `first` until before `now` that the ledger lacks."""
        manifest, service = bundle.manifest, self._service
        if not (manifest.router.adapts or manifest.router.uses_recent_errors) or first >= now:
            return []
        issued = ledger.issue_times(self._database, site.id, first, now)
        missed = np.setdiff1d(issue_times(manifest.task, site, first, now - 1), issued)
        span = span_needed(site, manifest.task, manifest.cleaning, first, now)
        known = known_at(now, [feed, *stored(self._database, site, span)], site, span, manifest.spec.layout)
        if not len(missed) or not len(known.measured.time):
            return []
        request = Request(site, now, known.measured, known.weather, sizes=service.sizes.of(bundle, site.id))
        request = replace(request, neighbours=neighbours.around(site, now, first))
        try:
            limit = service.members.time_limit
            return service.with_members(bundle, lambda run: list(replayed(bundle, request, missed, run, limit)))
        except Exception:
            logger.exception("The earlier forecasts of %s could not be replayed", site.id)
            return []

    def _take_in(
        self, bundle: Bundle, site: Site, feed: Contribution, issued_at: int | None = None, since: int | None = None
    ) -> list[str]:
        """Store a feed, and return what the forecast should warn of. Between issues a feed has no weather."""
        manifest, database, now = bundle.manifest, self._database, self._service.now()
        troubles = dict(feed.troubles)
        with database.transaction([site.id], flush=False):
            # A table that was read whole may go back years. It corrects what the store has, and adds what is needed.
            needed, _ = span_needed(site, manifest.task, manifest.cleaning, since or issued_at or now, now)
            kept = feed.measured.where(feed.measured.time >= min(needed, oldest_day(database, site) or needed))
            try:
                take_in(database, manifest, site, feed._replace(measured=kept), issued_at or now, now)
            except StoreError:
                raise
            except Exception as error:
                logger.exception("The readings of %s could not be taken in", site.id)
                troubles["files"] = f"The readings could not be taken in ({type(error).__name__}); the log says more."
            stale = [freshness.stale_measurements(site, newest(database, site), now)]
            if manifest.plants[site.id].forecast:
                stale.append(freshness.stale_weather(notes.WEATHER_AT.read(database, site.id), now))
            if not any(stale) and not self._feeds.has_been_read(site.id) and not len(feed.measured.time):
                troubles.pop("files", None)  # all is posted, and the files that it was trained on are elsewhere
            noted = notes.TROUBLES.read(database, site.id) or {}
            if issued_at is None and "weather" in noted:
                troubles["weather"] = noted["weather"]
            if troubles != noted:
                notes.TROUBLES.write(database, troubles, site.id)
        return [*troubles.values(), *filter(None, stale)]

    def _forecasts(
        self,
        bundle: Bundle,
        feeds: Mapping[Site, Contribution],
        warnings: Mapping[Site, list[str]],
        issued_at: int,
        now: int,
        neighbours: NeighbourReader | None = None,
    ) -> list[ledger.Entry]:
        late = now - issued_at > LATE_SECONDS
        batch = []
        for site, feed in feeds.items():
            around = neighbours.around(site, issued_at) if neighbours else None
            request = Request(site, issued_at, NOTHING, NOTHING, every_member=True, neighbours=around)
            asked = ServedRequest(self._service, bundle, request, record=False, feed=feed, late=late)
            if late:
                asked = asked.warned(f"This forecast is late: it was due at {iso(issued_at)}, and made at {iso(now)}.")
            batch.append(asked.warned(*warnings[site]))
        entries = []
        for asked, answered in zip(batch, self._batcher.wait_for(batch), strict=True):
            if not isinstance(answered, Answered):
                bare = replace(asked, feed=None).warned("Its data made it fail; the log says more.")
                (answered,) = self._batcher.wait_for([bare])
            if isinstance(answered, Answered):
                entries.append(ledger.entry_of(bundle.manifest, asked.request.site, *answered, "schedule"))
        return entries

    def _record(self, bundle: Bundle, entries: Sequence[ledger.Entry], *, on_time: bool = False) -> None:
        database, manifest = self._database, bundle.manifest
        entries = [entry for entry in entries if entry.plant in manifest.plants]
        issued = {entry.plant: entry.issued_at for entry in entries}
        with database.transaction(issued):
            for entry in entries:
                site = manifest.plants[entry.plant].site
                if ledger.record(database, manifest, site, [entry]) and self._outbox:
                    self._outbox.queue([entry])
                if on_time:
                    delays.note(database, site, entry.issued_at, newest(database, site))
                self._service.sizes.share(site.id)
                previous = freshness.issues_around(manifest.task, site, entry.issued_at).previous
                if notes.REPLAYED.read(database, site.id) == (entry.version, previous):
                    notes.REPLAYED.write(database, notes.Replayed(entry.version, entry.issued_at), site.id)
            notes.ISSUED.write_all(database, issued)
        self._issued |= issued


def _missed_since(manifest: Manifest, replayed_until: int, now: int) -> tuple[int, int]:
    """Return the first time at which a forecast is replayed, and the first whose data the gate may need."""
    memory = MEMORY_SECONDS + RECENT_SECONDS + reach(manifest.task)
    first = max(replayed_until + 1, now - memory, int(manifest.trained_until.timestamp()))
    return first, min(first, max(replayed_until, now - COMPARED_DAYS * DAY))


def _batches(bundle: Bundle, due: Mapping[str, When], size: int = BATCH) -> Iterator[tuple[When, list[Site]]]:
    by_time = defaultdict(list)
    for plant, when in due.items():
        by_time[when].append(bundle.manifest.plants[plant].site)
    for when, sites in by_time.items():
        for start in range(0, len(sites), size):
            yield when, sites[start : start + size]
