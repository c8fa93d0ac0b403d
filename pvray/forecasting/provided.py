"""The weather of a run's provider, for forecasts that are due: by the API, models and rule that training used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from pvray.bundle.manifest import Manifest
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import merge_sources, provided_runs
from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider
from pvray.experiment.task import Task
from pvray.features.layout import MARGIN_SECONDS
from pvray.features.schedule import DAY, reach
from pvray.features.timeline import Readings, span_needed
from pvray.site import Site
from pvray.weather.fetching import attributions_of, cached_runs, fetch, needs_of
from pvray.weather.pacing import LIVE
from pvray.weather.provider import Attribution, Period


class Provided(NamedTuple):
    readings: Readings
    """The provider's runs alone, on the plant's grid."""
    warnings: tuple[str, ...]
    runs: Mapping[str, pd.DataFrame]
    """Each model's hourly rows, for joining them with the weather in a plant's files."""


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


def provided_weather(
    manifest: Manifest, sites: Sequence[Site], issued_at: int, since: int | None = None
) -> dict[str, Provided]:
    """Fetch the runs known by `issued_at`, for the forecasts issued from `since` until then.

    Sites without a provider are left out. A provider that fails leaves the runs in the cache, and a warning.
    """
    needs = {}
    for site in sites:
        if entries := _entries(manifest, site.id):
            first, _ = span_needed(site, manifest.task, manifest.cleaning, since or issued_at, issued_at)
            needs[site.id] = needs_of(
                entries, (site.latitude, site.longitude), period_of(manifest.task, first, issued_at)
            )
    failures: dict[object, UserError] = {}
    fetch(
        [need for own in needs.values() for need in own],
        LIVE,
        failed=lambda need, error: failures.__setitem__((need.model.identity, need.position), error),
    )
    provided, layout = {}, manifest.spec.layout
    for site in (site for site in sites if site.id in needs):
        models = defaultdict(list)
        for need in needs[site.id]:
            if error := failures.get((need.model.identity, need.position)):
                models[str(error)].append(need.model.name)
        warnings = (f"The newest weather of {', '.join(names)} was not fetched. {why}" for why, names in models.items())
        runs = cached_runs(needs[site.id])
        provided[site.id] = Provided(on_grid_of(site, runs, layout.sources, layout.forecast), tuple(warnings), runs)
    return provided


def on_grid_of(site: Site, runs: Mapping[str, pd.DataFrame], apart: Sequence[str], kept: Sequence[str]) -> Readings:
    grid = Grid.of(site)
    table = merge_sources({name: provided_runs(rows, grid) for name, rows in runs.items()}, grid, range(0), apart)
    return Readings.of(table[[name for name in table if name in (*kept, "issued_at")]])


def _entries(manifest: Manifest, plant: str) -> tuple[WeatherProvider, ...]:
    """A plant that is new to the bundle gets the weather that the bundle's first one has."""
    return (manifest.plants.get(plant) or next(iter(manifest.plants.values()))).described.source.providers
