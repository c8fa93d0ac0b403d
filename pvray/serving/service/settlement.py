"""How the forecasts of any period turned out, as they were delivered and whichever bundle made them.

Each time counts once, with the last forecast that was issued for it on schedule or on request.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import orjson

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.evaluation.metrics import interval
from pvray.evaluation.prices import Prices
from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY, on_grid, reach
from pvray.forecasting.checks import iso
from pvray.serving.messages.schemas import LiveScores, PeriodTotals, Score
from pvray.serving.service.groups import group_site
from pvray.serving.store import ledger
from pvray.serving.store.database import Database
from pvray.serving.store.source import stored_measurements
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, is_night, sky

_MOST_DAYS = 1100
_PERSISTENCE_DAYS = 7  # how far back persistence looks for a measurement


class Delivered(NamedTuple):
    """One value for each step of the period that had a forecast, in kW."""

    site: Site
    time: Ints
    forecast: Floats
    low: Floats
    high: Floats
    measured: Floats
    persistence: Floats
    """The same time of the last day that had been measured when the forecast was issued."""
    capacity: Floats

    def error_mwh(self, forecast: Floats) -> Floats:
        """Positive where the plant was long."""
        return (self.measured - forecast) * self.site.step_seconds / 3.6e6

    def cost(self, forecast: Floats, prices: Prices) -> Floats:
        starts = self.time + round(self.site.seconds_to_middle - self.site.step_seconds / 2)
        return prices.cost(starts, self.site.step_seconds, self.error_mwh(forecast))


def delivered(database: Database, manifest: Manifest, name: str, start: int, end: int) -> Delivered:
    """Gather a plant's or a group's steps whose middles lie from `start` until before `end`."""
    if not 0 < end - start <= _MOST_DAYS * DAY:
        raise UserError(f"end: it must come after the start, and within {_MOST_DAYS} days of it.")
    site = manifest.plants[name].site if name in manifest.plants else group_site(manifest, name)
    step, ahead = site.step_seconds, reach(manifest.task)
    lookback = (ahead + site.seconds_to_arrive) // DAY * DAY + (_PERSISTENCE_DAYS + 1) * DAY
    first, last = on_grid(site, np.array([start - lookback, end + step])).tolist()
    time = np.arange(first, last + 1, step)

    values, issued_at = np.full((3, len(time)), np.nan), np.zeros(len(time), np.int64)
    teams: dict[tuple[str, ...], int] = {}
    team = np.full(len(time), -1)
    low, high = (f"{level:g}" for level in interval(manifest.task.quantiles))
    for entry in ledger.delivered(database, site, start - ahead, end):
        answer = orjson.loads(entry.json())
        rows = (entry.start - first) // step + np.arange(len(answer["time"]))
        unknown, inside = [np.nan] * len(rows), (rows >= 0) & (rows < len(time))
        given = [answer["forecast_kw"], *(answer["quantiles"].get(level, unknown) for level in (low, high))]
        values[:, rows[inside]], issued_at[rows[inside]] = np.array(given, float)[:, inside], entry.issued_at
        team[rows[inside]] = teams.setdefault(tuple(answer.get("plants", [name])), len(teams))

    middle = time + site.seconds_to_middle
    due = np.flatnonzero((team >= 0) & (middle >= start) & (middle < end))
    days_back = -((issued_at[due] - time[due] - site.seconds_to_arrive) // DAY)
    sums = np.zeros((3, len(due)))
    for plant in dict.fromkeys(plant for plants in teams for plant in plants):
        counts = np.isin(team[due], [number for plants, number in teams.items() if plant in plants])
        if plant not in manifest.plants:  # a promotion has dropped it
            sums[:, counts] = np.nan
            continue
        power = _measured(database, manifest.plants[plant].site, time)
        earlier = power[np.maximum(due - (days_back + np.arange(_PERSISTENCE_DAYS)[:, None]) * (DAY // step), 0)]
        persistence = earlier[np.isfinite(earlier).argmax(axis=0), np.arange(len(due))]
        capacity = np.full(len(due), manifest.plants[plant].site.capacity_kw)
        sums[:, counts] += np.array([power[due], persistence, capacity])[:, counts]
    return Delivered(site, time[due], *values[:, due], *sums)


def period_scores(steps: Delivered, manifest: Manifest, run: str, version: str, start: int, end: int) -> LiveScores:
    errors = steps.error_mwh(steps.forecast)
    totals = PeriodTotals(
        start=datetime.fromtimestamp(start, UTC),
        end=datetime.fromtimestamp(end, UTC),
        steps=int(np.isfinite(errors).sum()),
        measured_mwh=float(np.nansum(steps.measured) * steps.site.step_seconds / 3.6e6),
        long_mwh=float(errors[errors > 0].sum()),
        short_mwh=float(-errors[errors < 0].sum()),
    )
    scores = (_score(steps, ROUTER, steps.forecast), _score(steps, "persistence", steps.persistence))
    return LiveScores(
        plant=steps.site.id,
        run=run,
        version=version,
        until=totals.end,
        interval=interval(manifest.task.quantiles),
        scores=[score for score in scores if score],
        period=totals,
        warnings=left_out(steps, start, end),
    )


def left_out(steps: Delivered, start: int, end: int) -> list[str]:
    """Say which parts of the period could not be scored."""
    name, step, said = steps.site.id, steps.site.step_seconds, []
    if not len(steps.time):
        return [f"{name} has no forecast on record for this period. The store keeps them as long as its retention."]
    if steps.time[0] > start + DAY:
        said.append(f"The forecasts on record for {name} begin at {iso(steps.time[0])}.")
    if count := int(np.isnan(steps.measured).sum()):
        said.append(f"{count * step / 3600:g} hours of {name} lack a true measurement, and are left out.")
    return said


def _measured(database: Database, site: Site, time: Ints) -> Floats:
    """Many loggers are silent at night, or count the plant's own use as negative."""
    stored = stored_measurements(database, site, (int(time[0]), int(time[-1])))
    power = stored.on(int(time[0]), site.step_seconds, len(time)).get("power_kw", np.full(len(time), np.nan))
    gives_nothing = is_night(site, sky(site, int(time[0]), len(time)).elevation) | (site.available_share(time) == 0)
    return np.where(np.isnan(power) & gives_nothing, 0, np.maximum(power, 0)).astype(np.float64)


def _score(steps: Delivered, model: str, forecast: Floats) -> Score | None:
    if not len(steps.time):
        return None
    rows = (steps.time - steps.time[0]) // steps.site.step_seconds
    daylight = sky(steps.site, int(steps.time[0]), int(rows[-1]) + 1).elevation[rows] > DAYLIGHT_ELEVATION
    if not (use := daylight & np.isfinite(steps.measured + forecast)).any():
        return None
    errors = 100 * (forecast - steps.measured)[use] / steps.capacity[use]
    bounded = use & np.isfinite(steps.low + steps.high) & (model == ROUTER)
    covered = ((steps.measured >= steps.low) & (steps.measured <= steps.high))[bounded]
    return Score(
        model=model,
        days=len(np.unique(steps.time[use] // DAY)),
        targets=int(use.sum()),
        nmae=float(np.abs(errors).mean()),
        nrmse=float(np.sqrt(np.square(errors).mean())),
        coverage=float(100 * covered.mean()) if len(covered) else None,
        reference_nmae=None,
    )
