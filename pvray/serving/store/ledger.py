"""The forecasts that were issued, and how they turned out.

Each is scored when its measurements arrive, as the backtest would score it, so a request only adds up sums.
"""

import numpy as np

from pvray.arrays import Bools, Floats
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
from pvray.serving.store.database import Database
from pvray.serving.store.observations import grid, pack, recall, unpack
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, Sky, sky

_SCREENING_SECONDS = round(memory(Cleaning()).total_seconds())
_SCORED_TOGETHER_SECONDS = 7 * DAY


def record(database: Database, manifest: Manifest, site: Site, forecast: Forecast, answer: bytes) -> None:
    """Keep a forecast, within a transaction, in place of any with the same issue time."""
    unknown = np.full_like(forecast.forecast_kw, np.nan)
    bounds = (forecast.quantiles.get(level, unknown) for level in interval(manifest.task.quantiles))
    columns = {ROUTER: np.concatenate([forecast.forecast_kw, *bounds])}
    if manifest.router.adapts:
        columns[UNADAPTED] = np.concatenate([forecast.unadapted_kw, *forecast.unadapted_interval_kw])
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
        row = (issued_at, forecast.version, start, complete_at, *pack(columns))
        _score(database, site, [row], manifest.router.minimise)


def settle(database: Database, manifest: Manifest, site: Site, first: int, last: int) -> None:
    """Score again, within a transaction, every forecast on which the measurements in this span bear."""
    due = database.rows(
        "SELECT issued_at, version, start, complete_at, names, data FROM forecasts "
        "WHERE plant = ? AND issued_at BETWEEN ? AND ? AND complete_at >= ? AND grid = ? ORDER BY issued_at",
        *(site.id, first - reach(manifest.task), last + _SCREENING_SECONDS, first, grid(site)),
    )
    while due:
        together = [row for row in due if row[0] < due[0][0] + _SCORED_TOGETHER_SECONDS]
        _score(database, site, together, manifest.router.minimise)
        due = due[len(together) :]


def issued(database: Database, plant: str, issued_at: int | None) -> bytes | None:
    """Return the answer that was given for an issue time, by default the latest."""
    found = database.rows(
        "SELECT answer FROM forecasts WHERE plant = ? AND issued_at BETWEEN ? AND ? ORDER BY issued_at DESC LIMIT 1",
        *(plant, issued_at or 0, issued_at or 1 << 62),
    )
    return found[0][0] if found else None


def _score(
    database: Database, site: Site, forecasts: list[tuple[int, str, int, int, str, bytes]], objective: Objective
) -> None:
    step, kw = site.step_seconds, site.capacity_kw
    first = min(forecast[2] for forecast in forecasts) - _SCREENING_SECONDS // step * step
    last = max(forecast[3] for forecast in forecasts)
    solar_geometry = sky(site, first, (last - first) // step + 1)
    (truth, typical), solar = _truth(database, site, (first, last), solar_geometry), solar_features(solar_geometry)
    for issued_at, version, start, complete_at, names, data in forecasts:
        series = {model: values.reshape(3, -1) for model, values in unpack(names, data).items()}
        targets = (start - first) // step + np.arange(series[ROUTER].shape[1])
        for table in ("errors", "tallies"):
            database.rows(f"DELETE FROM {table} WHERE plant = ? AND issued_at = ?", site.id, issued_at)
        if np.isnan(actual := truth[targets]).all():
            continue
        if (unadapted := series.pop(UNADAPTED, None)) is not None:
            sun = {name: values[targets] for name, values in solar.items()}
            usual = np.where(typical[targets], actual, np.nan)
            sums = tally(unadapted / kw, usual / kw, sun.__getitem__, objective).astype("<f4").tobytes()
            database.rows("INSERT INTO tallies VALUES (?, ?, ?, ?, ?)", site.id, issued_at, version, complete_at, sums)
        for model, values in series.items():
            database.rows(
                "INSERT INTO errors VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(site.id, issued_at, model, version, complete_at, *_sums(values, actual, kw)),
            )


def _truth(database: Database, site: Site, span: tuple[int, int], solar_geometry: Sky) -> tuple[Floats, Bools]:
    """Return the power in kW, NaN at night or where it is missing or faulty, and whether it is fit to learn from."""
    measured = recall(database, site, "history", span, ["power_kw"]).columns
    power = measured.get("power_kw", np.full_like(solar_geometry.elevation, np.nan))
    screened = screen(site, power[:, None], ("power_kw",), solar_geometry, Cleaning())
    return np.where(solar_geometry.elevation > DAYLIGHT_ELEVATION, screened.truth, np.nan), screened.typical


def _sums(series: Floats, truth: Floats, capacity_kw: float) -> tuple[float, ...]:
    known = np.isfinite(truth)
    (point, low, high), actual = series[:, known], truth[known]
    error = np.abs(point - actual).astype(np.float64) / capacity_kw
    bounded, covered = np.isfinite(low + high), (actual >= low) & (actual <= high)
    return len(error), float(error.sum()), float(error @ error), int(bounded.sum()), int(covered.sum())
