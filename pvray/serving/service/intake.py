"""Taking readings into the store, and showing them."""

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.serving.limits import MAX_ROWS
from pvray.serving.store import ledger, notes, observations, weather_runs
from pvray.serving.store.database import Database
from pvray.serving.store.observations import WayIn, newest
from pvray.serving.store.source import stored_measurements
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank

_SHOWN_DAYS = 10


def take_in(database: Database, manifest: Manifest, site: Site, given: Contribution, known_at: int, now: int) -> None:
    """Store readings within a transaction, and score the forecasts on which they bear.

    `known_at` dates weather that names no issue time. Such weather is new when it changes the store.
    """
    way_in: WayIn = "copied" if given.rank == Rank.EXPERIMENT else "posted"
    if changed := observations.keep(database, site, way_in, given.measured):
        ledger.settle(database, manifest, site, *changed)
    is_new = weather_runs.keep(database, site, way_in, given.weather, known_at)
    newest_run = 0 if given.weather.issued_at is None else int(given.weather.issued_at.max(initial=0))
    if is_new or newest_run:
        noted = notes.WEATHER_AT.read(database, site.id) or 0
        notes.WEATHER_AT.write(database, max(noted, min(newest_run or now, now)), site.id)


def observed(database: Database, manifest: Manifest, plant: str, start: int | None, end: int | None) -> Readings:
    """Return the stored measurements, by default of the ten days up to the newest."""
    site = manifest.plants[plant].site
    end = end or newest(database, site) or 0
    start = start or end - _SHOWN_DAYS * DAY
    if (end - start) // site.step_seconds >= MAX_ROWS:
        raise UserError(f"start: the span has more than {MAX_ROWS} steps. Ask for a shorter one.")
    first = start + (site.phase_seconds - start) % site.step_seconds
    measured = stored_measurements(database, site, (first, end))
    names = ("power_kw", *manifest.spec.layout.observed)
    return measured._replace(columns={name: values for name, values in measured.columns.items() if name in names})
