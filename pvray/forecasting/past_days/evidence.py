"""Gathering what is known of a past day, from wherever its forecasts and readings are kept."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple, Protocol

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.data.quality.screening import Flag, screen
from pvray.evaluation.miss_causes import DayEvidence, Diagnosis, diagnose
from pvray.evaluation.scores import ROUTER
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.source import CURTAILED
from pvray.features.neighbours.choice import offsets_km, positions
from pvray.features.schedule import DAY, on_grid
from pvray.features.timeline import Readings, forecast_features
from pvray.forecasting.forms.profile import span_of
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, Sky, sky
from pvray.sources.contract import Span

_DAYS_BEFORE = 28
_NEIGHBOURS, _NEIGHBOUR_KM = 5, 30


class LastForecasts(NamedTuple):
    """For each time, the last forecast that was issued for it, in kW."""

    time: Ints
    issued_at: Ints
    point: Floats
    low: Floats
    high: Floats
    warnings: tuple[str, ...] = ()


class Archive(Protocol):
    """A run's backtest, or a server's store. A span has a first and a last stamp."""

    origin: str
    """Where the forecasts are from, in words."""

    def forecasts(self, site: Site, span: Span) -> LastForecasts: ...

    def measured(self, site: Site, span: Span) -> Readings: ...

    def weather(self, site: Site, span: Span) -> Readings: ...


@dataclass(frozen=True)
class PastDay:
    site: Site
    day: date
    origin: str
    forecasts: LastForecasts
    measured_kw: Floats
    is_daylight: Bools
    diagnosis: Diagnosis
    usual_nmae: float | None
    """The plant's error in validation, in % of capacity."""
    may_be_marked_curtailed: bool
    """Whether a gap in the readings may be one that the plant's own table marks as curtailed."""


def past_day(archive: Archive, manifest: Manifest, plant: str, day: date) -> PastDay | None:
    """Return None if the archive has no forecast for that day's daylight."""
    stored = manifest.plants[plant]
    site, step = stored.site, stored.site.step_seconds
    start, end = (moment - round(site.seconds_to_middle) for moment in span_of(site.timezone, day))
    first, last = on_grid(site, np.array([start - _DAYS_BEFORE * DAY, end - 1])).tolist()
    forecasts = archive.forecasts(site, (start, last))
    time, span = np.arange(first, last + 1, step), (first, last)
    sun, rows = sky(site, first, len(time)), (forecasts.time - first) // step
    is_daylight = sun.elevation > DAYLIGHT_ELEVATION
    if not is_daylight[rows].any():
        return None

    forecast_kw, issued_at = np.full(len(time), np.nan), time.copy()
    forecast_kw[rows], issued_at[rows] = forecasts.point, forecasts.issued_at
    measured = archive.measured(site, span).on(first, step, len(time))
    is_marked = np.nan_to_num(measured.pop(CURTAILED, np.zeros(len(time)))) != 0
    measured_kw = _plausible_kw(site, measured.pop("power_kw", np.full(len(time), np.nan)), sun, time)
    weather = archive.weather(site, span)
    # Each time gets the run that its own forecast read, and a time before the day its last run.
    weather = weather.as_of(np.minimum(weather.time, issued_at.take((weather.time - first) // step, mode="clip")))
    expected = weather.on(first, step, len(time))
    forecast_light, sensor_light = _light(site, sun, expected), _light(site, sun, measured)
    has_weather = np.isfinite(forecast_light)
    if not has_weather.any():  # a forecast without irradiance is one all the same
        for values in expected.values():
            has_weather |= np.isfinite(values)
    has_sensor = np.isfinite(sensor_light[rows][is_daylight[rows]]).mean() >= 0.5

    evidence = DayEvidence(
        site=site,
        time=time,
        is_of_day=np.isfinite(forecast_kw),
        issued_at=issued_at,
        forecast_kw=forecast_kw,
        measured_kw=measured_kw,
        is_marked_curtailed=is_marked,
        is_daylight=is_daylight,
        clear=sun.clear_poa / 1000,
        forecast_light=forecast_light,
        sensor_light=sensor_light,
        neighbours_light=sensor_light if has_sensor else _neighbours_light(archive, manifest, site, time),
        has_weather=has_weather,
        reads_history=manifest.spec.layout.recent_power,
    )
    return PastDay(
        site=site,
        day=day,
        origin=archive.origin,
        forecasts=forecasts,
        measured_kw=measured_kw[rows],
        is_daylight=is_daylight[rows],
        diagnosis=diagnose(evidence),
        usual_nmae=stored.reference_errors.get(ROUTER),
        may_be_marked_curtailed=stored.described.source.curtailed is not None,
    )


def _plausible_kw(site: Site, power: Floats, sun: Sky, time: Ints) -> Floats:
    """Keep readings that repeat, which screening calls stuck: so does a plant that is held at a set point."""
    flags = screen(site, power[:, None].astype(np.float64), ("power_kw",), sun, Cleaning(), time).flags
    return np.where(flags & int(Flag.SENTINEL | Flag.IMPOSSIBLE), np.nan, np.maximum(power, 0, dtype=np.float64))


def _light(site: Site, sun: Sky, weather: dict[str, Floats]) -> Floats:
    """Return the power per unit that this weather should give."""
    return forecast_features(site, sun, weather).get("sun_power", np.full(len(sun.elevation), np.nan))


def _neighbours_light(archive: Archive, manifest: Manifest, site: Site, time: Ints) -> Floats:
    """Return the median power per unit of the nearest plants that are producing."""
    others = [each.site for each in manifest.plants.values() if each.site.throttled_until is None]
    km = np.hypot(*offsets_km(site, positions(others)))
    near = [others[at] for at in np.argsort(km, kind="stable") if km[at] <= _NEIGHBOUR_KM and others[at].id != site.id]
    series = [np.full(len(time), np.nan)]
    for other in near[:_NEIGHBOURS]:
        span = on_grid(other, time[[0, -1]])
        readings = archive.measured(other, (int(span[0]), int(span[1]))).on(int(span[0]), other.step_seconds, len(time))
        power = readings.get("power_kw", series[0]) / other.unit_kw
        series.append(np.where((power > 0) & (power < 2) & (other.available_share(time) == 1), power, np.nan))
    return np.ma.median(np.ma.masked_invalid(series), axis=0).filled(np.nan)
