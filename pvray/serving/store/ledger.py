"""The forecasts that were issued, and how they turned out.

Each is scored when its measurements arrive, as the backtest would score it, so a request only adds up sums.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from sqlalchemy import bindparam, delete, func, select

from pvray.arrays import Bools, Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.data.quality.screening import memory, screen
from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER, UNADAPTED
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.learning import Objective
from pvray.features.schedule import DAY, reach
from pvray.features.solar import solar_features
from pvray.forecasting.request import Forecast
from pvray.routing.adaptation import tally
from pvray.serving.store import compression
from pvray.serving.store.database import Database
from pvray.serving.store.observations import grid, newest, pack, unpack
from pvray.serving.store.schema import errors, forecasts, tallies
from pvray.serving.store.source import stored_measurements
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, Sky, sky

_SCREENING_SECONDS = round(memory(Cleaning()).total_seconds())
_SCORED_TOGETHER_SECONDS = 7 * DAY

Origin = Literal["request", "schedule", "update", "replay"]
"""An update follows a new weather run between two issue times. It is not scored, since the backtest has none.

A replay was never issued: it is what the bundle would have said, and only teaches the router.
"""


class Entry(NamedTuple):
    """A row of `forecasts`."""

    plant: str
    issued_at: int
    version: str
    grid: str
    start: int
    complete_at: int
    names: str
    data: bytes
    answer: bytes
    origin: Origin
    compressed: bool = True

    def series(self) -> dict[str, Floats]:
        """Return each model's [3, step] in kW: its point forecast, and the bounds of its interval."""
        return {model: values.reshape(3, -1) for model, values in unpack(self.names, self.expanded_data()).items()}

    def expanded_data(self) -> bytes:
        return _expanded(self.data, self.compressed)

    def json(self) -> bytes:
        return _expanded(self.answer, self.compressed)


_BETWEEN = (forecasts.c.plant == bindparam("plant")) & forecasts.c.issued_at.between(
    bindparam("first"), bindparam("last")
)
_WAS_ISSUED = _BETWEEN & (forecasts.c.origin != "replay")
_ORIGINS = select(forecasts.c.issued_at, forecasts.c.origin).where(_BETWEEN)
_LATEST = select(forecasts).where(_WAS_ISSUED).order_by(forecasts.c.issued_at.desc()).limit(1)
_REACHING = (forecasts.c.complete_at >= bindparam("since")) & (forecasts.c.grid == bindparam("grid"))
_ISSUED_SINCE = select(forecasts).where(_WAS_ISSUED, _REACHING).order_by(forecasts.c.issued_at)
_LAST_TO_BEGIN = select(func.max(forecasts.c.issued_at)).where(
    _WAS_ISSUED, _REACHING, forecasts.c.start <= bindparam("since")
)
_TO_SCORE = select(forecasts).where(_BETWEEN, _REACHING, forecasts.c.start <= bindparam("until"))
_UNSCORE = [
    delete(table).where(table.c.plant == bindparam("plant"), table.c.issued_at.in_(bindparam("times", expanding=True)))
    for table in (errors, tallies)
]


def entry_of(manifest: Manifest, site: Site, forecast: Forecast, answer: bytes, origin: Origin) -> Entry:
    forecast = forecast.if_available or forecast  # planned hours are scored only if the plan is dropped
    unknown = np.full_like(forecast.forecast_kw, np.nan)
    bounds = (forecast.quantiles.get(level, unknown) for level in interval(manifest.task.quantiles))
    series = {ROUTER: np.concatenate([forecast.forecast_kw, *bounds])}
    if manifest.router.adapts:
        series[UNADAPTED] = np.concatenate([forecast.unadapted_kw, *forecast.unadapted_interval_kw])
    for name, point in forecast.members_kw.items():
        series[name] = np.concatenate([point, *forecast.member_intervals_kw[name]])
    return entry(site, int(forecast.issued_at.timestamp()), forecast.version, forecast.seconds, series, answer, origin)


def entry(
    site: Site, issued_at: int, version: str, time: Ints, series: Mapping[str, Floats], answer: bytes, origin: Origin
) -> Entry:
    names, data = pack(dict(series))
    span = int(time[0]), int(time[-1]) + site.seconds_to_arrive
    packed = map(compression.compressed, (data, answer))
    return Entry(site.id, issued_at, version, grid(site), *span, names, next(packed), next(packed), origin)


def record(
    database: Database, manifest: Manifest, site: Site, entries: Sequence[Entry], *, replaces_scheduled: bool = False
) -> list[Entry]:
    """Keep one plant's forecasts, in time order and within a transaction. Return those that were kept.

    Each takes the place of any with its issue time, except that a scheduled one stands unless
    `replaces_scheduled` says otherwise, and that a replay replaces no forecast that was issued.
    """
    there = {
        row.issued_at: row.origin
        for row in database.rows(_ORIGINS, plant=site.id, first=entries[0].issued_at, last=entries[-1].issued_at)
    }
    new = []
    for each in entries:
        old = there.get(each.issued_at, "replay")
        if old == "replay" or (each.origin != "replay" and (old != "schedule" or replaces_scheduled)):
            new.append(each)
    database.put(forecasts, [each._asdict() for each in new])
    if new and (newest(database, site) or 0) >= new[0].start:
        _score(database, site, new, manifest.router.minimise)
    return new


def settle(database: Database, manifest: Manifest, site: Site, first: int, last: int) -> None:
    """Score again, within a transaction, every forecast on which the measurements in this span bear."""
    until = min(last + _SCREENING_SECONDS, newest(database, site) or 0)
    span = {"first": first - reach(manifest.task), "last": until, "since": first, "until": until}
    due = sorted(map(Entry._make, database.rows(_TO_SCORE, plant=site.id, grid=grid(site), **span)))
    _score(database, site, due, manifest.router.minimise)


def issued(database: Database, plant: str, first: int, last: int) -> Entry | None:
    """Return the forecast with the latest issue time in this span."""
    found = database.rows(_LATEST, plant=plant, first=first, last=last)
    return Entry._make(found[0]) if found else None


def issued_together(database: Database, plants: Sequence[str], issued_at: int) -> list[Entry]:
    """Return the forecasts of one issue time in the order of `plants`, if all have one."""
    of_time = (forecasts.c.issued_at == issued_at) & forecasts.c.plant.in_(plants) & (forecasts.c.origin != "replay")
    if database.value(select(func.count()).where(of_time)) < len(plants):
        return []
    found = {row.plant: Entry._make(row) for row in database.rows(select(forecasts).where(of_time))}
    return [found[plant] for plant in plants]


def delivered(database: Database, site: Site, first: int, last: int) -> list[Entry]:
    """Return the forecasts that were issued in this span on schedule or on request, in time order."""
    found = database.rows(_ISSUED_SINCE, plant=site.id, grid=grid(site), since=0, first=first, last=last)
    return [Entry._make(row) for row in found if row.origin != "update"]


def issue_times(database: Database, plant: str, first: int, last: int) -> list[int]:
    """List the times in this span for which a forecast was issued."""
    found = database.rows(_ORIGINS, plant=plant, first=first, last=last)
    return [row.issued_at for row in found if row.origin != "replay"]


def covering(database: Database, manifest: Manifest, site: Site, since: int, last: int) -> list[Entry]:
    """Return the forecasts up to the issue time `last` that hold the newest word on some time from `since` on."""
    span = {"plant": site.id, "grid": grid(site), "since": since}
    # Of those that began by then only the last can count, and it may have been issued long before.
    before = database.value(_LAST_TO_BEGIN, **span, first=since - reach(manifest.task), last=min(since, last))
    first = since - reach(manifest.task) if before is None else before
    return list(map(Entry._make, database.rows(_ISSUED_SINCE, **span, first=first, last=last)))


def _expanded(content: bytes, compressed: bool) -> bytes:
    return compression.expanded(content) if compressed else content


def _score(database: Database, site: Site, entries: Sequence[Entry], objective: Objective) -> None:
    entries = [each for each in entries if each.origin != "update"]
    while entries:
        together = [each for each in entries if each.issued_at < entries[0].issued_at + _SCORED_TOGETHER_SECONDS]
        for statement in _UNSCORE:
            database.change(statement, plant=site.id, times=[each.issued_at for each in together])
        for table, rows in zip((errors, tallies), _scored(database, site, together, objective), strict=True):
            database.put(table, rows)
        entries = entries[len(together) :]


def _scored(
    database: Database, site: Site, entries: Sequence[Entry], objective: Objective
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the rows of `errors` and of `tallies` for forecasts that lie close together."""
    step, kw = site.step_seconds, site.capacity_kw
    first = min(each.start for each in entries) - _SCREENING_SECONDS // step * step
    last = max(each.complete_at for each in entries)
    solar_geometry = sky(site, first, (last - first) // step + 1)
    (truth, typical), solar = _truth(database, site, (first, last), solar_geometry), solar_features(solar_geometry)
    error_rows, tally_rows = [], []
    for each in entries:
        series = each.series()
        targets = (each.start - first) // step + np.arange(next(iter(series.values())).shape[1])
        if np.isnan(actual := truth[targets]).all():
            continue
        key = {"plant": site.id, "issued_at": each.issued_at, "version": each.version, "complete_at": each.complete_at}
        if (unadapted := series.pop(UNADAPTED, None)) is not None:
            sun = {name: values[targets] for name, values in solar.items()}
            usual = np.where(typical[targets], actual, np.nan)
            sums = tally(unadapted / site.unit_kw, usual / site.unit_kw, sun.__getitem__, objective)
            tally_rows.append(key | {"data": sums.astype("<f4").tobytes()})
        if each.origin == "replay":  # under no version, its errors reach the router and no live score
            key["version"] = ""
        error_rows += [key | {"model": model} | _sums(values, actual, kw) for model, values in series.items()]
    return error_rows, tally_rows


def _truth(database: Database, site: Site, span: tuple[int, int], solar_geometry: Sky) -> tuple[Floats, Bools]:
    """Return the power in kW, NaN at night or where it is missing or faulty, and whether it is fit to learn from."""
    count = len(solar_geometry.elevation)
    measured = stored_measurements(database, site, span).on(span[0], site.step_seconds, count)
    power = measured.get("power_kw", np.full(count, np.nan, np.float32))
    time = span[0] + site.step_seconds * np.arange(len(power))
    power = np.where(site.available_share(time) < 1, np.nan, power)
    screened = screen(site, power[:, None], ("power_kw",), solar_geometry, Cleaning(), time)
    return np.where(solar_geometry.elevation > DAYLIGHT_ELEVATION, screened.truth, np.nan), screened.typical


def _sums(series: Floats, truth: Floats, capacity_kw: float) -> dict[str, Any]:
    known = np.isfinite(truth)
    (point, low, high), actual = series[:, known], truth[known]
    error = np.abs(point - actual).astype(np.float64) / capacity_kw
    bounded, covered = np.isfinite(low + high), (actual >= low) & (actual <= high)
    sums = {"targets": len(error), "absolute": float(error.sum()), "squared": float(error @ error)}
    return sums | {"bounded": int(bounded.sum()), "covered": int(covered.sum())}
