"""Taking in and replaying the weeks before the service began, or those that it missed."""

import logging
import time
from collections.abc import Mapping

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY, issue_times, reach
from pvray.features.timeline import span_needed
from pvray.forecasting.neighbours import NeighbourReader
from pvray.forecasting.request import Request
from pvray.routing.adaptation import MEMORY_SECONDS
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.gate import COMPARED_DAYS
from pvray.serving.live.batches import batches
from pvray.serving.live.replays import replayed
from pvray.serving.live.taking_in import Intake
from pvray.serving.service.freshness import IssueTimes
from pvray.serving.service.service import Service
from pvray.serving.store import ledger, notes
from pvray.serving.store.neighbours import stored_neighbours
from pvray.serving.store.source import stored
from pvray.site import Site
from pvray.sources.contract import Contribution
from pvray.sources.merge import known_at

logger = logging.getLogger(__name__)

_TURN_SECONDS = 20  # of real time, so that a large fleet's replays hold up no issue
_TOGETHER = 16


class CatchUp:
    def __init__(self, service: Service, intake: Intake) -> None:
        self._service, self._database, self._intake = service, service.database, intake
        self._read_back: dict[str, int] = {}
        """For each plant, the gap in its record for which its history was last taken in ahead of the replays."""

    def turn(self, bundle: Bundle, times: Mapping[str, IssueTimes], issued: Mapping[str, int]) -> bool:
        """Go on for a while, and say whether all plants are done. `issued` has their last scheduled issue times."""
        manifest, noted = bundle.manifest, notes.REPLAYED.read_all(self._database)
        deadline = time.monotonic() + _TURN_SECONDS
        behind = {}
        for plant, own in times.items():
            version, until = noted.get(plant, ("", 0))
            if version != bundle.version or until > own.current:  # the latter was noted by a clock that was ahead
                until = 0
            if until < own.previous:
                behind[plant] = (until, own)

        # A replay reads its neighbours from the store, so all plants go into it before the first is replayed.
        waiting = {plant: when for plant, when in behind.items() if self._read_back.get(plant) != when[0]}
        for (until, own), sites in batches(manifest, waiting if manifest.spec.layout.neighbours else {}):
            if time.monotonic() > deadline:
                return False
            self._intake.for_issue(manifest, sites, own.current, _missed_since(manifest, until, own.current)[1])
            self._read_back |= {site.id: until for site in sites}

        neighbours = stored_neighbours(self._database, manifest)
        for (until, own), sites in batches(manifest, behind, _TOGETHER):
            if time.monotonic() > deadline:
                return False
            first, since = _missed_since(manifest, until, own.current)
            for site, (feed, _) in self._intake.for_issue(manifest, sites, own.current, since).items():
                lacks_weather = "weather" in feed.troubles and not len(feed.weather.time)
                if lacks_weather or "files" in feed.troubles or "database" in feed.troubles:
                    continue  # until the next turn
                entries = self._replays(bundle, site, feed, first, own.current, neighbours)
                done = own.current if issued.get(site.id) == own.current else own.previous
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
        sizes, around = service.sizes.of(bundle, site.id), neighbours.around(site, now, first)
        request = Request(site, now, known.measured, known.weather, sizes=sizes, neighbours=around)
        try:
            limit = service.members.time_limit
            return service.with_members(bundle, lambda run: list(replayed(bundle, request, missed, run, limit)))
        except Exception:
            logger.exception("The earlier forecasts of %s could not be replayed", site.id)
            return []


def _missed_since(manifest: Manifest, replayed_until: int, now: int) -> tuple[int, int]:
    """Return the first time at which a forecast is replayed, and the first whose data the gate may need."""
    memory = MEMORY_SECONDS + RECENT_SECONDS + reach(manifest.task)
    first = max(replayed_until + 1, now - memory, int(manifest.trained_until.timestamp()))
    return first, min(first, max(replayed_until, now - COMPARED_DAYS * DAY))
