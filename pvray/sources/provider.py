"""The weather provider that the experiment names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import pandas as pd

from pvray.bundle.manifest import Manifest
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import provided_runs
from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider
from pvray.experiment.task import Task
from pvray.features.layout import MARGIN_SECONDS
from pvray.features.schedule import DAY, reach
from pvray.features.timeline import span_needed
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank, Span
from pvray.weather.fetching import Need, attributions_of, cached_runs, fetch, needs_of
from pvray.weather.pacing import LIVE
from pvray.weather.provider import Attribution, Period, Position


class ProviderSource:
    """The runs that were out by `issued_at`, for the forecasts issued from `since` until then.

    It fetches for all its sites at once. A provider that fails leaves the runs in the cache, and a trouble.
    """

    def __init__(self, manifest: Manifest, sites: Sequence[Site], issued_at: int, since: int | None = None) -> None:
        self._needs: dict[str, list[Need]] = {}
        self._failures: dict[tuple[str, Position], UserError] = {}
        for site in sites:
            if entries := _entries(manifest, site.id):
                first, _ = span_needed(site, manifest.task, manifest.cleaning, since or issued_at, issued_at)
                period = period_of(manifest.task, first, issued_at)
                self._needs[site.id] = needs_of(entries, (site.latitude, site.longitude), period)
        fetch([need for own in self._needs.values() for need in own], LIVE, failed=self._note_failure)

    def read(self, site: Site, span: Span) -> Contribution:
        needs, failed_models = self._needs.get(site.id, []), defaultdict(list)
        for need in needs:
            if error := self._failures.get((need.model.identity, need.position)):
                failed_models[str(error)].append(need.model.name)
        said = [f"The newest weather of {', '.join(own)} was not fetched. {why}" for why, own in failed_models.items()]
        provided = from_provider(cached_runs(needs), site)
        return provided._replace(troubles={"weather": " ".join(said)}) if said else provided

    def _note_failure(self, need: Need, error: UserError) -> None:
        self._failures[need.model.identity, need.position] = error


def from_provider(runs: Mapping[str, pd.DataFrame], site: Site) -> Contribution:
    """Put each weather model's hourly rows on the site's grid."""
    grid = Grid.of(site)
    return Contribution(Rank.EXPERIMENT, forecasts={model: provided_runs(rows, grid) for model, rows in runs.items()})


def has_provider(manifest: Manifest, plant: str) -> bool:
    return bool(_entries(manifest, plant))


def attributions(manifest: Manifest, plant: str | None = None) -> list[Attribution]:
    """Return the credit that is due for one plant's weather, or for all."""
    return attributions_of(
        entry for name in ([plant] if plant else manifest.plants) for entry in _entries(manifest, name)
    )


def period_of(task: Task, first: int, last_issue: int) -> Period:
    """It reaches a day further than the last forecast, which is what is left while a provider is down."""
    lead = reach(task) + MARGIN_SECONDS
    return Period(first, last_issue + lead + DAY, last_issue, lead)


def _entries(manifest: Manifest, plant: str) -> tuple[WeatherProvider, ...]:
    """A plant that is new to the bundle gets the weather that the bundle's first one has."""
    return (manifest.plants.get(plant) or next(iter(manifest.plants.values()))).described.source.providers
