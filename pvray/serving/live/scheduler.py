"""Issuing every plant's forecast at its task's times.

Every replica runs a schedule. A lock lets one of them work at a time, and the ledger takes one scheduled forecast
for each plant and issue time, so a lock that is lost doubles nothing.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY, issue_times, reach
from pvray.forecasting.checks import iso
from pvray.forecasting.request import Request
from pvray.routing.adaptation import MEMORY_SECONDS
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.batching import BATCH, Batcher
from pvray.serving.live import delays, freshness
from pvray.serving.live.feeds import Feed, Feeds
from pvray.serving.live.outbox import Outbox
from pvray.serving.live.replays import replay
from pvray.serving.promotion import DAYS as COMPARED_DAYS
from pvray.serving.service import LATE_SECONDS, Answered, ServedRequest, Service, newest_run
from pvray.serving.store import ledger, notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import NOTHING, newest
from pvray.site import Site

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 5
_RETRY_FAILURE_SECONDS = 60
_READING_SECONDS = 900
_WAIT_FOR_STORE_SECONDS = 60
_REPLAYING_SECONDS = 20  # of real time in one turn, so that a large fleet's replays hold up no issue
_CAUGHT_UP_TOGETHER = 16
_MOST_UNRECORDED = 20_000

When = TypeVar("When", int, tuple[int, int, int])


class Schedule:
    def __init__(self, service: Service, batcher: Batcher, outbox: Outbox | None) -> None:
        self._service, self._database, self._batcher, self._outbox = service, service.database, batcher, outbox
        self._feeds = Feeds(service.bundle.manifest)
        self._issued: dict[str, int] = {}
        """Each plant's last scheduled issue time, as of the last turn."""
        self._rest, self._read_at = range(0), 0

    def tick(self) -> None:
        """Do what is due by the service's clock. With nothing to do it returns at once."""
        if (now := self._service.now()) in self._rest:
            return
        bundle, pause = self._service.bundle, _RETRY_SECONDS
        plants = bundle.manifest.plants.values()
        times = {each.site.id: freshness.issues_around(bundle.manifest.task, each.site, now) for each in plants}
        with self._feeds.files.round():
            try:
                with self._database.exclusive("schedule", wait=False) as held:
                    pause = self._turn(bundle, times, now) if held else pause
            except StoreError as error:
                logger.error("The schedule of %s cannot use the store: %s", self._service.name, error)
                self._without_the_store(bundle, times, now)
        self._rest = range(now, min(now + pause, *(following for *_, following in times.values())))

    def close(self) -> None:
        self._feeds.files.close()

    def _turn(self, bundle: Bundle, times: dict[str, tuple[int, int, int]], now: int) -> int:
        """Return the seconds after which there may be more to do, apart from the next issue."""
        self._record_what_waited(bundle)
        self._issued = notes.read_plants(self._database, "issued")
        caught_up = self._catch_up(bundle, times, now)
        due = {plant: issued_at for plant, (_, issued_at, _) in times.items() if self._issued.get(plant) != issued_at}
        for issued_at, sites in _batches(bundle, due):
            feeds = self._feeds.gather(bundle.manifest, sites, issued_at, issued_at, now)
            warnings = [self._take_in(bundle, feed, issued_at) for feed in feeds]
            self._record(
                bundle,
                self._forecasts(bundle, feeds, warnings, issued_at, now),
                on_time=now - issued_at <= LATE_SECONDS,
            )
        if not 0 <= now - self._read_at < _READING_SECONDS:
            for plant, (_, issued_at, _) in times.items():
                if plant not in due:
                    site = bundle.manifest.plants[plant].site
                    self._take_in(bundle, self._feeds.measured(bundle.manifest, site, issued_at, now), None)
            self._read_at = now
        for plant in times:  # so that this replica can answer with it during an outage
            self._service.remember(plant, self._issued.get(plant))
        delivered = self._outbox is None or self._outbox.deliver()
        if not delivered or any(self._issued.get(plant) != issued_at for plant, issued_at in due.items()):
            return _RETRY_FAILURE_SECONDS
        return self._read_at + _READING_SECONDS - now if caught_up else 1

    def _without_the_store(self, bundle: Bundle, times: dict[str, tuple[int, int, int]], now: int) -> None:
        """Wait a little, since a database restarts in seconds. Then issue from the feeds alone, and record later."""
        due = {
            plant: issued_at
            for plant, (_, issued_at, following) in times.items()
            if self._issued.get(plant) != issued_at
            and now - issued_at >= min(_WAIT_FOR_STORE_SECONDS, (following - issued_at) // 2)
        }
        for issued_at, sites in _batches(bundle, due):
            feeds = self._feeds.gather(bundle.manifest, sites, issued_at, issued_at, now)
            warnings = [list(feed.troubles.values()) for feed in feeds]
            for entry in self._forecasts(bundle, feeds, warnings, issued_at, now):
                waiting = [*self._service.unrecorded.get(entry.plant, ()), entry]
                self._service.unrecorded[entry.plant] = waiting[-max(_MOST_UNRECORDED // len(times), 2) :]
                self._issued[entry.plant] = issued_at
                if self._outbox:
                    self._outbox.offer(entry)

    def _record_what_waited(self, bundle: Bundle) -> None:
        for plant, entries in list(self._service.unrecorded.items()):
            for entry in entries if plant in bundle.manifest.plants else ():
                self._record(bundle, [entry])
            del self._service.unrecorded[plant]

    def _catch_up(self, bundle: Bundle, times: dict[str, tuple[int, int, int]], now: int) -> bool:
        """Take in the weeks before the service began, or those that it missed. Say whether all plants are done."""
        manifest, recorded = bundle.manifest, notes.read_plants(self._database, "replayed")
        deadline = time.monotonic() + _REPLAYING_SECONDS
        behind = {}
        for plant, (previous, issued_at, _) in times.items():
            version, until = recorded.get(plant, ("", 0))
            if version != bundle.version or until < previous:
                behind[plant] = (until if version == bundle.version else 0, previous, issued_at)
        for (until, previous, issued_at), sites in _batches(bundle, behind, _CAUGHT_UP_TOGETHER):
            if time.monotonic() > deadline:
                return False
            memory = MEMORY_SECONDS + RECENT_SECONDS + reach(manifest.task)
            first = max(until + 1, issued_at - memory, int(manifest.trained_until.timestamp()))
            since = min(first, max(until, issued_at - COMPARED_DAYS * DAY))
            for feed in self._feeds.gather(manifest, sites, since, issued_at, now):
                plant, warnings = feed.site.id, self._take_in(bundle, feed, issued_at)
                if feed.troubles.get("files") in warnings or (
                    "weather" in feed.troubles and not feed.weather.time.size
                ):
                    continue  # until the next turn
                entries = self._replays(bundle, feed, first, issued_at)
                with self._database.transaction([plant], flush=False):
                    if entries:
                        ledger.record(self._database, manifest, feed.site, entries)
                    done = issued_at if self._issued.get(plant) == issued_at else previous
                    notes.write(self._database, "replayed", [bundle.version, done], plant)
        return True

    def _replays(self, bundle: Bundle, feed: Feed, first: int, issued_at: int) -> list[ledger.Entry]:
        plan, site = bundle.manifest.router, feed.site
        if not (plan.adapts or plan.uses_recent_errors) or not len(feed.measured.time) or first >= issued_at:
            return []
        missed = issue_times(bundle.manifest.task, site, first, issued_at - 1)
        if not len(missed := np.setdiff1d(missed, ledger.issue_times(self._database, site.id, first, issued_at))):
            return []
        try:
            request = Request(site, issued_at, feed.measured, feed.weather, sizes=self._service.sizes(bundle, site.id))
            return self._service.with_members(bundle, lambda run: list(replay(bundle, request, missed, run)))
        except Exception:
            logger.exception("The earlier forecasts of %s could not be replayed", site.id)
            return []

    def _take_in(self, bundle: Bundle, feed: Feed, issued_at: int | None) -> list[str]:
        """Store a feed, and return what the forecast should warn of. Between issues a feed has no weather."""
        database, site, troubles, now = self._database, feed.site, dict(feed.troubles), self._service.now()
        weather = feed.weather.as_of(np.minimum(feed.weather.time, issued_at or now))
        with database.transaction([site.id], flush=False):
            try:
                self._service.take_in(bundle, site, feed.measured, weather, newest_run(feed.weather))
            except StoreError:
                raise
            except Exception as error:
                logger.exception("The readings of %s could not be taken in", site.id)
                troubles["files"] = f"The readings could not be taken in ({type(error).__name__}); the log says more."
            stale = [freshness.stale_measurements(site, newest(database, site), now)]
            if bundle.manifest.plants[site.id].forecast:
                stale.append(freshness.stale_weather(notes.read(database, "weather_at", site.id), now))
            if not any(stale) and not self._feeds.files.has_been_read(site.id) and not len(feed.measured.time):
                troubles.pop("files", None)  # all is posted, and the files that it was trained on are elsewhere
            noted = notes.read(database, "troubles", site.id) or {}
            if issued_at is None and "weather" in noted:
                troubles["weather"] = noted["weather"]
            if troubles != noted:
                notes.write(database, "troubles", troubles, site.id)
        return [*troubles.values(), *filter(None, stale)]

    def _forecasts(
        self, bundle: Bundle, feeds: Sequence[Feed], warnings: Sequence[list[str]], issued_at: int, now: int
    ) -> list[ledger.Entry]:
        late = now - issued_at > LATE_SECONDS
        marks = [f"This forecast is late: it was due at {iso(issued_at)}, and made at {iso(now)}."] * late
        orders = []
        for feed, own in zip(feeds, warnings, strict=True):
            weather = feed.weather.as_of(np.minimum(feed.weather.time, issued_at))
            request = Request(feed.site, issued_at, feed.measured, weather, every_member=True)
            orders.append(
                ServedRequest(self._service, bundle, request, False, (*marks, *own), scheduled=True, late=late)
            )
        entries = []
        for order, answered in zip(orders, self._batcher.wait_for(orders), strict=True):
            if not isinstance(answered, Answered):
                bare = replace(
                    order, request=replace(order.request, measured=NOTHING, weather=NOTHING), scheduled=False
                )
                (answered,) = self._batcher.wait_for([bare.warned("Its data made it fail; the log says more.")])
            if isinstance(answered, Answered):
                entries.append(ledger.entry_of(bundle.manifest, order.request.site, *answered, "schedule"))
        return entries

    def _record(self, bundle: Bundle, entries: Sequence[ledger.Entry], *, on_time: bool = False) -> None:
        database, manifest = self._database, bundle.manifest
        with database.transaction(entry.plant for entry in entries):
            for entry in entries:
                site = manifest.plants[entry.plant].site
                if ledger.record(database, manifest, site, [entry]) and self._outbox:
                    self._outbox.queue([entry])
                if on_time:
                    delays.note(database, site, entry.issued_at, newest(database, site))
                self._service.keep_sizes(site.id)
                previous, *_ = freshness.issues_around(manifest.task, site, entry.issued_at)
                if notes.read(database, "replayed", site.id) == [entry.version, previous]:
                    notes.write(database, "replayed", [entry.version, entry.issued_at], site.id)
            notes.write_plants(database, "issued", issued := {entry.plant: entry.issued_at for entry in entries})
        self._issued |= issued


def _batches(bundle: Bundle, due: Mapping[str, When], size: int = BATCH) -> Iterator[tuple[When, list[Site]]]:
    by_time = defaultdict(list)
    for plant, when in due.items():
        by_time[when].append(bundle.manifest.plants[plant].site)
    for when, sites in sorted(by_time.items()):
        for start in range(0, len(sites), size):
            yield when, sites[start : start + size]
