"""What the experiment's tables and providers have of a live service's plants at one moment."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pvray.bundle.manifest import Manifest
from pvray.data.plant_tables import QueryResults
from pvray.features.schedule import DAY
from pvray.features.timeline import span_needed
from pvray.site import Site
from pvray.sources.contract import Contribution, DataSource, Rank, Span
from pvray.sources.followed import FollowedTables
from pvray.sources.followed_database import FollowedDatabase
from pvray.sources.followed_files import FileRound, FollowedFiles
from pvray.sources.merge import known_at
from pvray.sources.provider import ProviderSource

logger = logging.getLogger(__name__)


class Feeds:
    def __init__(self) -> None:
        self._followed: dict[str, FollowedTables] = {}
        self._files, self._queries = FileRound(), QueryResults()

    @contextmanager
    def round(self) -> Iterator[None]:
        """Within a round, a file or a query that plants share is read once."""
        try:
            yield
        finally:
            self._files.end()
            self._queries.clear()

    def close(self) -> None:
        self._files.close()

    def has_been_read(self, plant: str) -> bool:
        return plant in self._followed and self._followed[plant].has_been_read

    def measured(self, manifest: Manifest, site: Site, issued_at: int, now: int) -> Contribution:
        """Read a plant's measurements alone, between two issues."""
        span = span_needed(site, manifest.task, manifest.cleaning, issued_at, issued_at)
        return self._tables(manifest, site, span, now)._replace(forecasts={})

    def gather(
        self, manifest: Manifest, sites: Sequence[Site], since: int, issued_at: int, now: int
    ) -> dict[Site, Contribution]:
        """Return all that the forecasts issued from `since` to `issued_at` can read, with the weather averaged."""
        provider: DataSource
        try:
            provider = ProviderSource(manifest, sites, issued_at, since, now)
        except Exception as error:
            logger.exception("The weather provider failed")
            trouble = f"The weather could not be fetched ({type(error).__name__}); the log says more."
            provider = Contribution(Rank.EXPERIMENT, troubles={"weather": trouble})
        feeds = {}
        for site in sites:
            first, last = span = span_needed(site, manifest.task, manifest.cleaning, since, issued_at)
            tables = self._tables(manifest, site, span, now)
            _, weather, troubles = known_at(issued_at, [tables, provider], site, span, manifest.spec.layout)
            weather = weather.where((weather.time >= first) & (weather.time <= last + DAY))
            feeds[site] = Contribution(Rank.EXPERIMENT, tables.measured, weather, troubles=troubles)
        return feeds

    def _tables(self, manifest: Manifest, site: Site, span: Span, now: int) -> Contribution:
        plant = manifest.plants[site.id].described
        if plant.path is None and plant.source.sql is None and not plant.source.weather_files:
            return Contribution(Rank.EXPERIMENT)
        followed = self._followed.get(site.id)
        if followed is None or (followed.plant, followed.site) != (plant, site):
            if plant.queries():
                followed = FollowedDatabase(plant, site, self._queries)
            else:
                history = now - span_needed(site, manifest.task, manifest.cleaning, now, now)[0]
                followed = FollowedFiles(plant, site, self._files, history + 3 * DAY)
            self._followed[site.id] = followed
        read = followed.read(site, span)
        is_over = read.measured.time + site.seconds_to_complete <= now
        return read._replace(measured=read.measured.where(is_over))
