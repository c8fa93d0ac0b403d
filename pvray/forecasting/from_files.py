"""Requests made from the tables and the provider that the experiment names."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.data.plant_tables import PlantTables, QueryResults
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.features.schedule import DAY, issue_times
from pvray.features.timeline import Readings
from pvray.forecasting.checks import issue_time
from pvray.forecasting.forecaster import request_from, site_of
from pvray.forecasting.neighbours import NeighbourReader
from pvray.forecasting.reissuing import record_since
from pvray.forecasting.request import Request
from pvray.site import Site
from pvray.sources.contract import Contribution, Span
from pvray.sources.merge import FOREVER
from pvray.sources.provider import ProviderSource
from pvray.sources.tables import TableSource
from pvray.storage import Location

logger = logging.getLogger(__name__)


def requests_from_files(
    bundle: Bundle, plants: Sequence[str], issued_at: str | None, data: str | None, weather: Sequence[str]
) -> list[Request]:
    """`data` and `weather` replace the experiment's files. By default each is issued as late as its data allows."""
    manifest, results = bundle.manifest, QueryResults()
    read: dict[Site, Contribution] = {}
    times: dict[Site, int] = {}
    for site in (site_of(bundle, plant) for plant in plants):
        plant = _relocated(manifest.plants[site.id].described, data, weather)
        read[site] = TableSource(plant, PlantTables(results=results)).read(site, (site.phase_seconds, FOREVER))
        times[site] = (
            _latest(manifest, site, read[site].measured)
            if issued_at is None
            else issue_time(issued_at, manifest.task, site)
        )

    def neighbours_tables(site: Site, span: Span) -> list[Contribution]:
        if site in read:
            return [read[site]]
        try:
            return [TableSource(manifest.plants[site.id].described, PlantTables(results=results)).read(site, span)]
        except UserError as error:
            logger.warning("The neighbour %s is left out: %s", site.id, error)
            return []

    neighbours = NeighbourReader(manifest, neighbours_tables)
    providers, since = {}, {}
    for now in set(times.values()):
        sites = [site for site in read if times[site] == now]
        first = min(int(read[site].measured.time[0]) for site in sites)
        since[now] = record_since(manifest, now, first)
        providers[now] = ProviderSource(manifest, sites, now, since[now])
    requests = (request_from(manifest, site, now, [read[site], providers[now]]) for site, now in times.items())
    return [
        replace(each, neighbours=neighbours.around(each.site, each.issued_at, since[each.issued_at]))
        for each in requests
    ]


def request_from_files(
    bundle: Bundle, plant: str | None, issued_at: str | None, data: str | None, weather: Sequence[str]
) -> Request:
    """Like `requests_from_files`, for one plant, which need not be named if the run has no other."""
    if plant is None and len(names := list(bundle.manifest.plants)) > 1:
        raise UserError(f"This run has several plants. Choose one with --plant: {', '.join(names[:20])}.")
    return requests_from_files(bundle, [plant] if plant else list(bundle.manifest.plants), issued_at, data, weather)[0]


def _relocated(described: Plant, data: str | None, weather: Sequence[str]) -> Plant:
    separate = [path for path in described.files() if path != described.path]
    if weather and len(weather) != len(separate):
        raise UserError(
            f"--weather: {described.id} has {len(separate)} separate weather files in the experiment. Give one for "
            "each, in that order. Weather in the plant's own file comes with --data."
        )
    swaps = dict(zip(separate, weather, strict=False))
    if data:
        described = described.with_own_table(data)
    return described.relocated(lambda path: str(Location.of(swaps.get(path, path))))


def _latest(manifest: Manifest, site: Site, measured: Readings) -> int:
    with_power = measured.time[np.isfinite(measured.columns["power_kw"])]
    if not len(with_power):
        raise UserError(f"The data of {site.id} has no power values. Set the issue time with --at.")
    newest = int(with_power.max()) + site.seconds_to_arrive
    cycle = round(manifest.task.every.total_seconds()) if manifest.task.every else 2 * DAY
    return int(issue_times(manifest.task, site, newest - cycle, newest)[-1])
