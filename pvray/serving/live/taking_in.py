"""Storing what a live service's feeds have, and noting what is wrong with them."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pvray.bundle.manifest import Manifest
from pvray.features.timeline import span_needed
from pvray.serving.live.feeds import Feeds
from pvray.serving.service import freshness
from pvray.serving.service.intake import take_in
from pvray.serving.service.screening import screen_readings
from pvray.serving.service.service import Service
from pvray.serving.store import notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import newest, oldest_day
from pvray.site import Site
from pvray.sources.contract import NOTHING, Contribution

logger = logging.getLogger(__name__)


class Fed(NamedTuple):
    """One plant, ready to be forecast."""

    feed: Contribution
    """Screened, and with only the troubles that matter."""
    warnings: list[str]


class Intake:
    def __init__(self, service: Service) -> None:
        self.feeds, self._service, self._database = Feeds(), service, service.database

    def for_issue(
        self, manifest: Manifest, sites: Sequence[Site], issued_at: int, since: int | None = None
    ) -> dict[Site, Fed]:
        """Take in all that the forecasts from `since` to `issued_at` can read."""
        feeds = self.feeds.gather(manifest, sites, since or issued_at, issued_at, self._service.now())
        return {site: self._store(manifest, site, feed, issued_at, since) for site, feed in feeds.items()}

    def between_issues(self, manifest: Manifest, site: Site, last_issue: int) -> None:
        """Take in the measurements alone."""
        self._store(manifest, site, self.feeds.measured(manifest, site, last_issue, self._service.now()), None, None)

    def without_the_store(self, manifest: Manifest, sites: Sequence[Site], issued_at: int) -> Mapping[Site, Fed]:
        now, fed = self._service.now(), {}
        for site, feed in self.feeds.gather(manifest, sites, issued_at, issued_at, now).items():
            verdict = screen_readings(site, feed.measured, NOTHING, now)
            warnings = [*feed.troubles.values(), *filter(None, [verdict.reason])]
            fed[site] = Fed(feed._replace(measured=verdict.accepted), warnings)
        return fed

    def _store(
        self, manifest: Manifest, site: Site, feed: Contribution, issued_at: int | None, since: int | None
    ) -> Fed:
        database, now, troubles = self._database, self._service.now(), dict(feed.troubles)
        with database.transaction([site.id], flush=False):
            # A table that was read whole may go back years. It corrects what the store has, and adds what is needed.
            needed, _ = span_needed(site, manifest.task, manifest.cleaning, since or issued_at or now, now)
            measured = feed.measured.where(feed.measured.time >= min(needed, oldest_day(database, site) or needed))
            reason = None
            try:
                measured, _, reason = take_in(
                    database, manifest, site, feed._replace(measured=measured), issued_at or now, now
                )
            except StoreError:
                raise
            except Exception as error:
                logger.exception("The readings of %s could not be taken in", site.id)
                troubles["files"] = f"The readings could not be taken in ({type(error).__name__}); the log says more."

            stale = [freshness.stale_measurements(site, newest(database, site), now)]
            if manifest.plants[site.id].forecast:
                stale.append(freshness.stale_weather(notes.WEATHER_AT.read(database, site.id), now))
            if not any(stale) and not self.feeds.has_been_read(site.id) and not len(measured.time):
                # All is posted, and the tables that the run names are elsewhere, or do not have this plant.
                troubles.pop("files", None)
                if "gives no rows" in troubles.get("database", ""):
                    del troubles["database"]
            noted = notes.TROUBLES.read(database, site.id) or {}
            if issued_at is None and "weather" in noted:
                troubles["weather"] = noted["weather"]
            if troubles != noted:
                notes.TROUBLES.write(database, troubles, site.id)
                logger.warning("%s: %s", site.id, " ".join(troubles.values()) or "Its feeds are read again.")
        warnings = [*troubles.values(), *filter(None, [reason, *stale])]
        return Fed(feed._replace(measured=measured, troubles=troubles), warnings)
