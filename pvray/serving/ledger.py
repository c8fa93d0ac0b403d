"""The forecasts that were issued, and how they turned out.

Each is scored when its measurements arrive, as the backtest would score it, so a request only adds up sums.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from pvray.arrays import Floats
from pvray.bundle.forecast import Forecast
from pvray.bundle.manifest import Manifest
from pvray.data.screening import memory, screen
from pvray.evaluation.metrics import interval
from pvray.experiment.cleaning import Cleaning
from pvray.features.columns import Columns
from pvray.features.schedule import DAY, reach
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.database import Database
from pvray.serving.readings import grid, pack, recall, unpack
from pvray.serving.schemas import Score
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, sky

ROUTER = "router"
LIVE_DAYS = 7

_SCREENING_SECONDS = round(memory(Cleaning()).total_seconds())
_DRIFT_FACTOR, _DRIFT_POINTS, _DRIFT_DAYS = 1.5, 2.0, 5


def record(database: Database, manifest: Manifest, site: Site, forecast: Forecast, answer: bytes) -> None:
    """Keep a forecast, within a transaction, in place of any with the same issue time."""
    unknown = np.full_like(forecast.forecast_kw, np.nan)
    bounds = (forecast.quantiles.get(level, unknown) for level in interval(manifest.task.quantiles))
    columns = {ROUTER: np.concatenate([forecast.forecast_kw, *bounds])}
    for name, point in forecast.members_kw.items():
        columns[name] = np.concatenate([point, *forecast.member_intervals_kw[name]])
    issued_at, start, end = int(forecast.issued_at.timestamp()), int(forecast.seconds[0]), int(forecast.seconds[-1])
    complete_at = end + site.seconds_to_complete
    database.rows(
        "INSERT OR REPLACE INTO forecasts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        *(site.id, issued_at, forecast.version, grid(site), start, complete_at, *pack(columns), answer),
    )
    measured = recall(database, site, "history", (start, end), ["power_kw"]).columns
    if measured and np.isfinite(measured["power_kw"]).any():
        _score(database, site, [(issued_at, forecast.version, start, complete_at, *pack(columns))])


def settle(database: Database, manifest: Manifest, site: Site, first: int, last: int) -> None:
    """Score again, within a transaction, every forecast on which the measurements in this span bear."""
    due = database.rows(
        "SELECT issued_at, version, start, complete_at, names, data FROM forecasts "
        "WHERE plant = ? AND issued_at BETWEEN ? AND ? AND complete_at >= ? AND grid = ? ORDER BY issued_at",
        *(site.id, first - reach(manifest.task), last + _SCREENING_SECONDS, first, grid(site)),
    )
    while due:
        together = [row for row in due if row[0] < due[0][0] + LIVE_DAYS * DAY]
        _score(database, site, together)
        due = due[len(together) :]


def issued(database: Database, plant: str, issued_at: int | None) -> bytes | None:
    """Return the answer that was given for an issue time, by default the latest."""
    found = database.rows(
        "SELECT answer FROM forecasts WHERE plant = ? AND issued_at BETWEEN ? AND ? ORDER BY issued_at DESC LIMIT 1",
        *(plant, issued_at or 0, issued_at or 1 << 62),
    )
    return found[0][0] if found else None


def recent_errors(database: Database, manifest: Manifest, plant: str, now: int) -> dict[str, float]:
    """Return the router's inputs, as `routing.track_record` defines them, for the members that ran."""
    found = database.rows(
        "SELECT model, sum(absolute) / sum(targets) FROM errors WHERE plant = ? AND issued_at BETWEEN ? AND ? "
        "AND complete_at > ? AND complete_at <= ? GROUP BY model",
        *(plant, now - RECENT_SECONDS - reach(manifest.task), now, now - RECENT_SECONDS, now),
    )
    return {model: round(error, 4) for model, error in found if model != ROUTER}


def last_scored(database: Database, plant: str, version: str) -> int | None:
    found = database.rows(
        "SELECT issued_at FROM errors WHERE plant = ? AND version = ? ORDER BY issued_at DESC LIMIT 1", plant, version
    )
    return found[0][0] if found else None


def scores(database: Database, manifest: Manifest, version: str, plant: str, until: int) -> list[Score]:
    """Score one bundle's forecasts of the week up to an issue time, the router's first."""
    found = database.rows(
        "SELECT model, count(DISTINCT issued_at / 86400), sum(targets), sum(absolute), sum(squared), sum(bounded), "
        "sum(covered) FROM errors WHERE plant = ? AND issued_at > ? AND issued_at <= ? AND version = ? "
        "GROUP BY model ORDER BY model != ?, model",
        *(plant, until - LIVE_DAYS * DAY, until, version, ROUTER),
    )
    return [
        Score(
            model=model,
            days=days,
            targets=targets,
            nmae=100 * absolute / targets,
            nrmse=100 * sqrt(squared / targets),
            coverage=100 * covered / bounded if bounded else None,
            reference_nmae=manifest.plants[plant].reference_errors.get(model),
        )
        for model, days, targets, absolute, squared, bounded, covered in found
    ]


def drift(live: list[Score]) -> Iterator[str]:
    """Warn where the router's error has been well above its error in validation for several days."""
    for score in live:
        usual = score.reference_nmae
        if score.model != ROUTER or usual is None or score.days < _DRIFT_DAYS:
            continue
        if score.nmae > max(_DRIFT_FACTOR * usual, usual + _DRIFT_POINTS):
            yield (
                f"Drift: the live nMAE of the last {LIVE_DAYS} days is {score.nmae:.1f}%, against {usual:.1f}% in "
                "validation. Check the plant and its weather feed, or train again."
            )


def _score(database: Database, site: Site, forecasts: list[tuple[int, str, int, int, str, bytes]]) -> None:
    step = site.step_seconds
    first = min(forecast[2] for forecast in forecasts) - _SCREENING_SECONDS // step * step
    truth = _truth(database, site, first, max(forecast[3] for forecast in forecasts))
    for issued_at, version, start, complete_at, names, data in forecasts:
        database.rows("DELETE FROM errors WHERE plant = ? AND issued_at = ?", site.id, issued_at)
        for model, sums in _sums(unpack(names, data), truth[(start - first) // step :], site.capacity_kw):
            database.rows(
                "INSERT INTO errors VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(site.id, issued_at, model, version, complete_at, *sums),
            )


def _truth(database: Database, site: Site, first: int, last: int) -> Floats:
    """Return the power in kW on these stamps, and NaN at night or where it is missing or faulty."""
    count = (last - first) // site.step_seconds + 1
    measured = recall(database, site, "history", (first, last), ["power_kw"]).columns
    power, heavens = measured.get("power_kw", np.full(count, np.nan, np.float32)), sky(site, first, count)
    truth = screen(site, power[:, None], ("power_kw",), heavens, Cleaning()).truth
    return np.where(heavens.elevation > DAYLIGHT_ELEVATION, truth, np.nan)


def _sums(forecasts: Columns, truth: Floats, capacity_kw: float) -> Iterator[tuple[str, tuple[float, ...]]]:
    for model, values in forecasts.items():
        actual = truth[: len(values) // 3]
        if not (known := np.isfinite(actual)).any():
            return
        (point, low, high), actual = values.reshape(3, -1)[:, known], actual[known]
        error = np.abs(point - actual).astype(np.float64) / capacity_kw
        bounded, covered = np.isfinite(low + high), (actual >= low) & (actual <= high)
        yield model, (len(error), float(error.sum()), float(error @ error), int(bounded.sum()), int(covered.sum()))
