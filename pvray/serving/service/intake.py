"""Taking readings into the store, and showing them."""

import logging

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.serving.limits import MAX_ROWS
from pvray.serving.service.screening import Verdict, screen_readings
from pvray.serving.store import ledger, notes, observations, weather_runs
from pvray.serving.store.database import Database
from pvray.serving.store.observations import WayIn, newest
from pvray.serving.store.source import stored_measurements
from pvray.site import Site
from pvray.sources.contract import NOTHING, Contribution, Rank

logger = logging.getLogger(__name__)

_SHOWN_DAYS = 10


def take_in(
    database: Database, manifest: Manifest, site: Site, given: Contribution, known_at: int, now: int
) -> Verdict:
    """Screen readings and store them within a transaction, and score the forecasts on which they bear.

    `known_at` dates weather that names no issue time. Such weather is new when it changes the store.
    """
    way_in: WayIn = "copied" if given.rank == Rank.EXPERIMENT else "posted"
    verdict = _screened(database, site, way_in, given.measured, now)
    if changed := observations.keep(database, site, way_in, verdict.accepted):
        ledger.settle(database, manifest, site, *changed)
    is_new = weather_runs.keep(database, site, way_in, given.weather, known_at)
    newest_run = 0 if given.weather.issued_at is None else int(given.weather.issued_at.max(initial=0))
    if is_new or newest_run:
        noted = notes.WEATHER_AT.read(database, site.id) or 0
        earlier = noted if noted <= now else 0  # or it was noted by a clock that was ahead
        notes.WEATHER_AT.write(database, max(earlier, min(newest_run or now, now)), site.id)
    return verdict


def _screened(database: Database, site: Site, way_in: WayIn, measured: Readings, now: int) -> Verdict:
    """What is set aside is kept apart, and named in the status until the same way in brings sound readings."""
    if "power_kw" not in measured.columns or not len(measured.time):
        return Verdict(measured, NOTHING, None)
    stored = stored_measurements(database, site, (int(measured.time.min()), int(measured.time.max())))
    verdict = screen_readings(site, measured, stored, now)
    observations.keep(database, site, "aside", verdict.set_aside)
    noted = notes.SET_ASIDE.read(database, site.id) or {}
    if noted.get(way_in) != verdict.reason:
        logger.warning("%s: %s", site.id, verdict.reason or "Its readings are sound again.")
        reasons = {key: reason for key, reason in (noted | {way_in: verdict.reason}).items() if reason}
        notes.SET_ASIDE.write(database, reasons, site.id)
    return verdict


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
