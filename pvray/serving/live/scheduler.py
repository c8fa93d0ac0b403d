"""Issuing every plant's forecast at its task's times, and again when newer weather comes out in between.

Every replica runs a schedule. A lock lets one of them work at a time, and the ledger takes one scheduled forecast
for each plant and issue time, so a lock that is lost doubles nothing.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY, reach
from pvray.forecasting.checks import iso
from pvray.forecasting.forms.profile import local_day
from pvray.forecasting.neighbours import NeighbourReader
from pvray.forecasting.request import Request
from pvray.serving.live.batches import batches
from pvray.serving.live.catching_up import CatchUp
from pvray.serving.live.going_back import GoingBack
from pvray.serving.live.outbox import Outbox
from pvray.serving.live.taking_in import Fed, Intake
from pvray.serving.service import delays, freshness
from pvray.serving.service.batching import Batcher
from pvray.serving.service.freshness import IssueTimes
from pvray.serving.service.groups import record_groups
from pvray.serving.service.service import LATE_SECONDS, Answered, ServedRequest, Service
from pvray.serving.store import deliveries, ledger, notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.neighbours import stored_neighbours
from pvray.serving.store.observations import newest
from pvray.site import Site
from pvray.sources.contract import NOTHING
from pvray.sources.provider import newest_run_due

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 5
_RETRY_FAILURE_SECONDS = 60
_READING_SECONDS = 900
_LATE_READINGS_SECONDS = 7 * DAY
_WAIT_FOR_STORE_SECONDS = 60
_WORTH_AN_UPDATE_SECONDS = 3600  # until the next issue
_MOST_UNRECORDED = 20_000


class Schedule:
    def __init__(self, service: Service, batcher: Batcher, outbox: Outbox | None) -> None:
        self._service, self._database, self._batcher, self._outbox = service, service.database, batcher, outbox
        self._intake = Intake(service)
        self._catch_up, self._going_back = CatchUp(service, self._intake), GoingBack()
        self._issued: dict[str, int] = {}
        """Each plant's last scheduled issue time, as of the last turn."""
        self._bundle: Bundle | None = None
        self._ticked_at, self._idle_until, self._read_at = 0, 0, 0

    def tick(self) -> None:
        """Do what is due by the service's clock. With nothing to do it returns at once."""
        now, bundle, pause = self._service.now(), self._service.bundle, _RETRY_SECONDS
        if self._ticked_at <= now < self._idle_until and bundle is self._bundle:
            return
        if not self._going_back.trusts(now, self._bundle is None and self._has_later_measurements(bundle, now)):
            return
        plants = bundle.manifest.plants.values()
        times = {each.site.id: freshness.issues_around(bundle.manifest.task, each.site, now) for each in plants}
        with self._intake.feeds.round():
            try:
                with self._database.exclusive("schedule", wait=False) as held:
                    if held:
                        pause = self._turn(bundle, times, now)
            except StoreError as error:
                logger.error("The schedule of %s cannot use the store: %s", self._service.name, error)
                self._without_the_store(bundle, times, now)
        next_issue = min(plant.next for plant in times.values())
        self._bundle, self._ticked_at, self._idle_until = bundle, now, min(now + pause, next_issue)

    def close(self) -> None:
        self._intake.feeds.close()

    def _turn(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> int:
        """Return the seconds after which there may be more to do, apart from the next issue."""
        manifest = bundle.manifest
        self._service.issued.hand_over(lambda entry: self._record(bundle, [entry]))
        self._issued = notes.ISSUED.read_all(self._database)
        caught_up = self._catch_up.turn(bundle, times, self._issued)
        due = {plant: own.current for plant, own in times.items() if self._issued.get(plant) != own.current}
        self._issue(bundle, due, now, "schedule")
        for name, group in manifest.totals.groups.items():
            if self._issued.get(name) != (issued_at := times[group.plants[0]].current):
                with self._database.transaction([name]):
                    record_groups(self._database, manifest, issued_at, "schedule", [name])
        if not 0 <= now - self._read_at < _READING_SECONDS:
            self._between_issues(bundle, {plant: own for plant, own in times.items() if plant not in due}, now)
            self._read_retired(bundle, now)
            self._read_at = now
        for plant in times:
            self._service.issued.remember(plant, self._issued.get(plant))
        delivered = self._outbox is None or self._outbox.deliver(manifest)
        if not delivered or any(self._issued.get(plant) != issued_at for plant, issued_at in due.items()):
            return _RETRY_FAILURE_SECONDS
        return self._read_at + _READING_SECONDS - now if caught_up else 1

    def _issue(self, bundle: Bundle, due: Mapping[str, int], now: int, origin: ledger.Origin) -> None:
        manifest = bundle.manifest
        ready: Iterable[tuple[int, Mapping[Site, Fed]]] = (
            (issued_at, self._intake.for_issue(manifest, sites, issued_at))
            for issued_at, sites in batches(manifest, due)
        )
        if manifest.spec.layout.neighbours:  # a plant's neighbours may be in a later batch
            ready = list(ready)
        neighbours = stored_neighbours(self._database, manifest)
        for issued_at, plants in ready:
            entries = self._forecasts(bundle, plants, issued_at, now, origin, neighbours)
            self._record(bundle, entries, on_time=origin == "schedule" and now - issued_at <= LATE_SECONDS)

    def _between_issues(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> None:
        """Take in new measurements, and issue again where a weather run has come out since the last forecast."""
        manifest, minute = bundle.manifest, now - now % 60
        weather_at = notes.WEATHER_AT.read_all(self._database)
        updatable = [plant for plant, own in times.items() if _may_update(manifest, plant, own, minute)]
        looking = {
            plant: minute for plant in updatable if _may_have_a_run(manifest, plant, weather_at.get(plant, 0), now)
        }
        for _, sites in batches(manifest, looking):
            self._intake.for_issue(manifest, sites, minute)
        for plant in times.keys() - looking.keys():
            self._intake.between_issues(manifest, manifest.plants[plant].site, times[plant].current)

        weather_at, used = notes.WEATHER_AT.read_all(self._database), notes.WEATHER_USED.read_all(self._database)
        outdated = [plant for plant in updatable if plant in used and weather_at.get(plant, 0) > used[plant]]
        self._issue(bundle, dict.fromkeys(outdated, minute), now, "update")
        if outdated and (groups := manifest.totals.groups):
            with self._database.transaction(groups):
                record_groups(self._database, manifest, minute, "update", groups)

    def _read_retired(self, bundle: Bundle, now: int) -> None:
        """A retired plant's last forecasts, and its groups', are still to be scored."""
        manifest = self._service.release.with_retired.manifest
        for plant in manifest.plants.keys() - bundle.manifest.plants.keys():
            if now < (last_issue := self._issued.get(plant, 0)) + reach(manifest.task) + _LATE_READINGS_SECONDS:
                self._intake.between_issues(manifest, manifest.plants[plant].site, last_issue)

    def _without_the_store(self, bundle: Bundle, times: Mapping[str, IssueTimes], now: int) -> None:
        """Wait a little, since a database restarts in seconds. Then issue from the feeds alone, and record later."""
        due = {}
        for plant, own in times.items():
            patience = min(_WAIT_FOR_STORE_SECONDS, (own.next - own.current) // 2)
            if self._issued.get(plant) != own.current and now - own.current >= patience:
                due[plant] = own.current
        for issued_at, sites in batches(bundle.manifest, due):
            plants = self._intake.without_the_store(bundle.manifest, sites, issued_at)
            for entry in self._forecasts(bundle, plants, issued_at, now, "schedule", None):
                self._service.issued.hold(entry, most=max(_MOST_UNRECORDED // len(times), 2))
                self._issued[entry.plant] = issued_at
                if self._outbox:
                    self._outbox.offer(entry)

    def _has_later_measurements(self, bundle: Bundle, now: int) -> bool:
        try:
            return any((newest(self._database, each.site) or 0) > now + DAY for each in bundle.manifest.plants.values())
        except StoreError:
            return False

    def _forecasts(
        self,
        bundle: Bundle,
        plants: Mapping[Site, Fed],
        issued_at: int,
        now: int,
        origin: ledger.Origin,
        neighbours: NeighbourReader | None,
    ) -> list[ledger.Entry]:
        late, is_update = now - issued_at > LATE_SECONDS, origin == "update"
        batch = []
        for site, (feed, warnings) in plants.items():
            around = neighbours.around(site, issued_at) if neighbours else None
            request = Request(
                site, issued_at, NOTHING, NOTHING, every_member=not is_update, neighbours=around, is_update=is_update
            )
            asked = ServedRequest(self._service, bundle, request, record=False, feed=feed, late=late)
            if late:
                asked = asked.warned(f"This forecast is late: it was due at {iso(issued_at)}, and made at {iso(now)}.")
            batch.append(asked.warned(*warnings))
        entries = []
        for asked, answered in zip(batch, self._batcher.wait_for(batch), strict=True):
            if not isinstance(answered, Answered):
                bare = replace(asked, feed=None).warned("Its data made it fail; the log says more.")
                (answered,) = self._batcher.wait_for([bare])
            if isinstance(answered, Answered):
                entries.append(ledger.entry_of(bundle.manifest, asked.request.site, *answered, origin))
        return entries

    def _record(self, bundle: Bundle, entries: Sequence[ledger.Entry], *, on_time: bool = False) -> None:
        database, manifest, now = self._database, bundle.manifest, self._service.now()
        entries = [entry for entry in entries if entry.plant in manifest.plants]
        with database.transaction(entry.plant for entry in entries):
            for entry in entries:
                site = manifest.plants[entry.plant].site
                # A forecast for a time that the schedule has yet to reach was made by a clock that was ahead.
                is_premature = entry.issued_at > (notes.ISSUED.read(database, site.id) or 0)
                is_premature &= (newest(database, site) or 0) <= now + DAY
                ledger.record(database, manifest, site, [entry], replaces_scheduled=is_premature)
                notes.WEATHER_USED.write(database, notes.WEATHER_AT.read(database, site.id) or 0, site.id)
                if on_time:
                    delays.note(database, site, entry.issued_at, newest(database, site))
                self._service.sizes.share(site.id)
                previous = freshness.issues_around(manifest.task, site, entry.issued_at).previous
                if entry.origin == "schedule" and notes.REPLAYED.read(database, site.id) == (entry.version, previous):
                    notes.REPLAYED.write(database, notes.Replayed(entry.version, entry.issued_at), site.id)
            issued = {entry.plant: entry.issued_at for entry in entries if entry.origin == "schedule"}
            notes.ISSUED.write_all(database, issued)
            deliveries.queue(database, entries)
        self._issued |= issued


def _may_update(manifest: Manifest, plant: str, times: IssueTimes, now: int) -> bool:
    """A forecast for the next day is not issued again after midnight, when the next day is another."""
    timezone = manifest.plants[plant].site.timezone
    is_same_day = manifest.task.every is not None or local_day(timezone, now) == local_day(timezone, times.current)
    return is_same_day and times.current < now < times.next - _WORTH_AN_UPDATE_SECONDS


def _may_have_a_run(manifest: Manifest, plant: str, weather_at: int, now: int) -> bool:
    """Whether a table with issue times, or the provider by its schedule, may have a run after `weather_at`."""
    stored = manifest.plants[plant]
    has_issue_times = any(table.issued_at for table in stored.described.tables)
    return has_issue_times or newest_run_due(manifest, stored.site, now) > weather_at
