"""Requests made from the plants' files, read as the experiment describes them, and from their provider's weather."""

from collections.abc import Sequence

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.data.load import load_recent, with_runs
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.features.schedule import DAY, issue_times
from pvray.features.timeline import Readings
from pvray.forecasting.checks import issue_time
from pvray.forecasting.forecaster import site_of
from pvray.forecasting.provided import Provided, has_provider, provided_weather
from pvray.forecasting.reissuing import record_since
from pvray.forecasting.request import Request
from pvray.site import Site
from pvray.storage import Location


def requests_from_files(
    bundle: Bundle, plants: Sequence[str], issued_at: str | None, data: str | None, weather: Sequence[str]
) -> list[Request]:
    """`data` and `weather` replace the experiment's files. By default each is issued as late as its data allows."""
    manifest, read = bundle.manifest, {}
    for site in (site_of(bundle, plant) for plant in plants):
        read[site] = load_recent(_relocated(manifest.plants[site.id].described, data, weather), site)
    times = {
        site: issue_time(issued_at, manifest.task, site)
        if issued_at
        else _latest(manifest, site, Readings.of(plant.measured))
        for site, plant in read.items()
    }
    provided: dict[str, Provided] = {}
    for now in set(times.values()):
        sites = [site for site in read if times[site] == now and has_provider(manifest, site.id)]
        first = min((int(read[site].measured.index[0].timestamp()) for site in sites), default=now)
        provided |= provided_weather(manifest, sites, now, record_since(manifest, now, first))
    requests = []
    for site, plant in read.items():
        fetched = provided.get(site.id)
        table = with_runs(
            plant, fetched.runs if fetched else {}, manifest.spec.layout.sources, manifest.spec.layout.averages_sources
        ).weather
        warnings = fetched.warnings if fetched else ()
        requests.append(Request(site, times[site], Readings.of(plant.measured), Readings.of(table), warnings=warnings))
    return requests


def request_from_files(
    bundle: Bundle, plant: str | None, issued_at: str | None, data: str | None, weather: Sequence[str]
) -> Request:
    """Like `requests_from_files`, for one plant, which need not be named if the run has no other."""
    if plant is None and len(names := list(bundle.manifest.plants)) > 1:
        raise UserError(f"This run has several plants. Choose one with --plant: {', '.join(names[:20])}.")
    return requests_from_files(bundle, [plant] if plant else list(bundle.manifest.plants), issued_at, data, weather)[0]


def _relocated(described: Plant, data: str | None, weather: Sequence[str]) -> Plant:
    own, *separate = described.files()
    if weather and len(weather) != len(separate):
        raise UserError(
            f"--weather: {described.id} has {len(separate)} separate weather files in the experiment. Give one for "
            "each, in that order. Weather in the plant's own file comes with --data."
        )
    swaps = dict(zip(separate, weather, strict=False)) | ({own: data} if data else {})
    return described.relocated(lambda path: str(Location.of(swaps.get(path, path))))


def _latest(manifest: Manifest, site: Site, measured: Readings) -> int:
    with_power = measured.time[np.isfinite(measured.columns["power_kw"])]
    if not len(with_power):
        raise UserError(f"The data of {site.id} has no power values. Set the issue time with --at.")
    newest = int(with_power.max()) + site.seconds_to_arrive
    cycle = round(manifest.task.every.total_seconds()) if manifest.task.every else 2 * DAY
    return int(issue_times(manifest.task, site, newest - cycle, newest)[-1])
