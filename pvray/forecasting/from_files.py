"""A request made from a plant's files, read as the experiment describes them."""

import numpy as np

from pvray.bundle.store import Bundle
from pvray.data.load import load_recent
from pvray.errors import UserError
from pvray.features.schedule import DAY, issue_times
from pvray.features.timeline import Readings
from pvray.forecasting.checks import moment
from pvray.forecasting.forecaster import site_of
from pvray.forecasting.request import Request
from pvray.storage import Location


def request_from_files(
    bundle: Bundle, plant: str | None, issued_at: str | None, data: str | None, weather: list[str]
) -> Request:
    """`data` and `weather` replace the experiment's files. By default it is issued as late as the data allows."""
    manifest = bundle.manifest
    if plant is None and len(manifest.plants) > 1:
        raise UserError(
            f"This run has several plants. Choose one with --plant: {', '.join(list(manifest.plants)[:20])}."
        )
    site = site_of(bundle, plant or next(iter(manifest.plants)))
    described = manifest.plants[site.id].described
    own, *separate = described.files()
    if weather and len(weather) != len(separate):
        raise UserError(
            f"--weather: {site.id} has {len(separate)} separate weather files in the experiment. Give one for each, "
            "in that order. Weather in the plant's own file comes with --data."
        )
    swaps = dict(zip(separate, weather, strict=False)) | ({own: data} if data else {})
    table = load_recent(described.relocated(lambda path: str(Location.of(swaps.get(path, path)))), site)
    measured = Readings.of(table.measured)
    if issued_at is not None:
        return Request(site, moment(issued_at), measured, Readings.of(table.weather))
    with_power = measured.time[np.isfinite(measured.columns["power_kw"])]
    if not len(with_power):
        raise UserError(f"{data or own} has no power values. Set the issue time with --at.")
    newest = int(with_power.max()) + site.seconds_to_complete
    cycle = round(manifest.task.every.total_seconds()) if manifest.task.every else 2 * DAY
    return Request(
        site, int(issue_times(manifest.task, site, newest - cycle, newest)[-1]), measured, Readings.of(table.weather)
    )
