"""What the live service knows of its plants at one moment, from their files and their weather provider."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from pvray.bundle.manifest import Manifest
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import merge_sources, provided_runs
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings, span_needed
from pvray.forecasting.provided import Provided, provided_weather
from pvray.serving.live.files import Content, PlantFiles
from pvray.serving.store.observations import NOTHING
from pvray.site import Site

logger = logging.getLogger(__name__)


class Feed(NamedTuple):
    site: Site
    measured: Readings
    weather: Readings
    """The runs that were out by the issue time."""
    troubles: dict[str, str]
    """Under `files` and `weather`, what could not be read or fetched."""


class Feeds:
    def __init__(self, manifest: Manifest) -> None:
        site, moment = next(iter(manifest.plants.values())).site, 100 * DAY
        self.files = PlantFiles(
            moment - span_needed(site, manifest.task, manifest.cleaning, moment, moment)[0] + 3 * DAY
        )

    def measured(self, manifest: Manifest, site: Site, issued_at: int, now: int) -> Feed:
        """Read the files alone, between two issues."""
        content, troubles = self._read(manifest, site, issued_at)
        return Feed(site, _by(now, site, content.measured), NOTHING, troubles)

    def gather(self, manifest: Manifest, sites: Sequence[Site], since: int, issued_at: int, now: int) -> list[Feed]:
        """Return all that the forecasts issued from `since` to `issued_at` can read."""
        provided, failure = {}, {}
        try:
            provided = provided_weather(manifest, sites, issued_at, since)
        except Exception as error:
            logger.exception("The weather provider failed")
            failure = {"weather": f"The weather could not be fetched ({type(error).__name__}); the log says more."}
        feeds = []
        for site in sites:
            content, troubles = self._read(manifest, site, since)
            if (fetched := provided.get(site.id)) and fetched.warnings:
                troubles["weather"] = " ".join(fetched.warnings)
            first, last = span_needed(site, manifest.task, manifest.cleaning, since, issued_at)
            weather = _merged(manifest, site, content, fetched)
            known = (weather.time >= first) & (weather.time <= last + DAY)
            known &= True if weather.issued_at is None else weather.issued_at <= issued_at
            feeds.append(Feed(site, _by(now, site, content.measured), weather.where(known), troubles | failure))
        return feeds

    def _read(self, manifest: Manifest, site: Site, since: int) -> tuple[Content, dict[str, str]]:
        first, _ = span_needed(site, manifest.task, manifest.cleaning, since, since)
        content, trouble = self.files.read(manifest.plants[site.id].described, site, first)
        return content, {"files": trouble} if trouble else {}


def _by(now: int, site: Site, measured: Readings) -> Readings:
    """Leave out the intervals that are not over yet."""
    return measured.where(measured.time + site.step_seconds * (site.interval_label == "beginning") <= now)


def _merged(manifest: Manifest, site: Site, content: Content, fetched: Provided | None) -> Readings:
    if not (files := {name: runs for name, runs in content.runs.items() if len(runs)}):
        return fetched.readings if fetched else NOTHING
    grid, layout = Grid.of(site), manifest.spec.layout
    provided = {model: provided_runs(rows, grid) for model, rows in (fetched.runs if fetched else {}).items()}
    first = min(int(runs.index.get_level_values("cell").min()) for runs in files.values())
    table = merge_sources(files | provided, grid, range(first, first), layout.sources, averaged=layout.averages_sources)
    return Readings.of(table[[name for name in table if name in (*layout.forecast, "issued_at")]])
