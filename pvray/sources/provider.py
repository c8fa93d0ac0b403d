"""The weather provider that the experiment names."""

import time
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
from pvray.weather.fetching import Need, attributions_of, cached_runs, fetch, needs_of, provider_of
from pvray.weather.pacing import LIVE
from pvray.weather.provider import Attribution, Period, Position, Unavailable


class ProviderSource:
    """The runs that were out by `issued_at`, for the forecasts issued from `since` until then.

    It fetches for all its sites at once. A provider that fails leaves the runs in the cache, and a trouble.
    """

    def __init__(
        self,
        manifest: Manifest,
        sites: Sequence[Site],
        issued_at: int,
        since: int | None = None,
        now: int | None = None,
    ) -> None:
        """A forecast that is due about `now` gets the newest runs. An earlier one gets what its backtest had."""
        live = issued_at > (time.time() if now is None else now) - DAY
        self._needs: dict[str, list[Need]] = {}
        self._failures: dict[tuple[str, Position], UserError] = {}
        for site in sites:
            if entries := _entries(manifest, site.id):
                first, _ = span_needed(site, manifest.task, manifest.cleaning, since or issued_at, issued_at)
                period = period_of(manifest.task, first, issued_at)
                self._needs[site.id] = needs_of(entries, (site.latitude, site.longitude), period, live)
        fetch([need for own in self._needs.values() for need in own], LIVE, failed=self._note_failure)

    def read(self, site: Site, span: Span) -> Contribution:
        needs, failed_models = self._needs.get(site.id, []), defaultdict(list)
        runs = cached_runs(needs)
        for name, rows in runs.items():
            own = [need for need in needs if need.model.name == name]
            errors = [self._failures.get((need.model.identity, need.position)) for need in own]
            if why := next(filter(None, errors), None) or _why_behind(own[0], rows):
                failed_models[why.problem if isinstance(why, Unavailable) else str(why)].append(name)
        said = [f"The newest weather of {', '.join(own)} was not fetched. {why}" for why, own in failed_models.items()]
        provided = from_provider(runs, site)
        return provided._replace(troubles={"weather": " ".join(said)}) if said else provided

    def _note_failure(self, need: Need, error: UserError) -> None:
        self._failures[need.model.identity, need.position] = error


def _why_behind(need: Need, rows: pd.DataFrame) -> str | None:
    """Notice a model whose answers hold only nulls. One run may merely be late."""
    due = need.schedule()["issued_at"].max()
    if rows["issued_at"][rows["ghi"].notna()].max() >= due - need.model.cycle_seconds or pd.isna(due):
        return None
    return f"The service sent no values. {provider_of(need.entry).why_empty()}"


def newest_run_due(manifest: Manifest, site: Site, now: int) -> int:
    """Return when the provider's newest run came out by its schedule, or 0 for a plant that has no provider."""
    needs = needs_of(_entries(manifest, site.id), (site.latitude, site.longitude), Period(now, now, now, 0), live=True)
    since_then = ((now - need.model.delay_seconds) % need.model.cycle_seconds for need in needs if need.model.is_by_run)
    return now - min(since_then, default=now)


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
