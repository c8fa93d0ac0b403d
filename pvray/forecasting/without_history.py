"""A forecast from a plant's position and size alone: the provider's weather through the unfitted physical model."""

import time
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from pvray.errors import UserError
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant, dated, mounting_of
from pvray.experiment.source import WeatherProvider
from pvray.experiment.task import Task
from pvray.features.layout import Layout
from pvray.features.schedule import DAY, on_grid
from pvray.features.timeline import Readings, build_timeline, span_needed
from pvray.features.windows import Windows
from pvray.forecasting.checks import moment
from pvray.forecasting.request import Forecast, Share
from pvray.models.contract import Prediction, Spec
from pvray.models.physical import Physical, PhysicalSettings
from pvray.routing.disagreement import widened, with_error
from pvray.routing.finishing import finish
from pvray.site import NO_HISTORY_RULES, Site, usual_orientation
from pvray.sources.contract import NOTHING
from pvray.sources.merge import FOREVER, known_at
from pvray.sources.provider import from_provider, period_of
from pvray.values import describe
from pvray.weather.fetching import attributions_of, cached_runs, fetch, needs_of, provider_of
from pvray.weather.pacing import LIVE

_PROVIDER = WeatherProvider(provider="open-meteo", api="previous_runs")
"""The newest run of each model, and older ones in case that is missing."""
_UNKNOWN_YIELD = 0.3
"""The relative error for not knowing the plant. The benchmarks' plants give 64 to 127% of what the chain assumes."""
_NO_HISTORY = (
    "This plant has no history, so its losses and shading are assumed and the bands are wide. "
    "With a meter export, `pvray init` and `pvray run` learn them."
)


def forecast_without_history(
    position: tuple[float, float],
    capacity_kw: float,
    *,
    tilt: float | None = None,
    azimuth: float | None = None,
    arrays: Sequence[Mapping[str, Any]] | None = None,
    limit_kw: float | None = None,
    timezone: str | None = None,
    issued_at: str | datetime = "now",
    quantiles: Sequence[float] | None = None,
) -> Forecast:
    """Forecast 48 hours of a plant that has no history. This sends its position, rounded, to Open-Meteo.

    By default it faces the equator, and its days are those of the whole-hour zone of its longitude. `arrays` and
    `limit_kw` are those of a plant in an experiment.
    """
    site = _site(
        position,
        capacity_kw,
        {"tilt": tilt, "azimuth": azimuth, "arrays": arrays, "limit_kw": limit_kw, "timezone": timezone},
    )
    try:
        task = Task.model_validate({"every": "1h", "horizon": "48h"} | ({"quantiles": quantiles} if quantiles else {}))
    except ValidationError as error:
        raise UserError(describe(error, Task)) from None
    now = int(time.time()) if issued_at == "now" else moment(issued_at)
    now = int(on_grid(site, np.array(now)))
    weather, sources, warnings = _weather(site, task, now)

    span = span_needed(site, task, Cleaning(), now, now)
    timeline, _ = build_timeline(site, NOTHING, weather, span, Cleaning())
    layout = Layout.of(task, [site], (), list(weather.columns), sources)
    windows = Windows.of(timeline, layout, task, np.array([now]))
    levels = tuple(sorted({*task.quantiles, 0.05, 0.5, 0.95}))
    raw = Physical(PhysicalSettings(), Spec(layout=layout, levels=levels)).predict(windows)
    wide = with_error(widened(windows, raw.quantiles, levels), levels, _UNKNOWN_YIELD * raw.point)
    forecast = finish(windows, Prediction(raw.point, wide), levels, levels, None).prediction
    (kw,), (bands,) = map(windows.in_kw, forecast)
    if (windows.lacks_weather() & windows.daytime()).any():
        warnings.append("The weather is missing for some steps, which get the usual share of the clear sky.")
    return Forecast(
        plant=site.id,
        issued_at=pd.Timestamp(now, unit="s", tz="UTC"),
        seconds=windows.time()[0],
        forecast_kw=kw,
        quantiles={level: bands[:, levels.index(level)] for level in task.quantiles},
        route=(Share("physical", 1.0, None),),
        reason="physical ran, as the only member that needs no training.",
        warnings=(_NO_HISTORY, *warnings),
        version="",
        adaptation=None,
        unadapted_kw=kw,
        unadapted_interval_kw=np.full((2, len(kw)), np.nan),
        site=site,
        attributions=tuple(attributions_of([_PROVIDER])),
    )


def _site(position: tuple[float, float], capacity_kw: float, stated: Mapping[str, Any]) -> Site:
    latitude, longitude = position
    place = {"id": "plant", "capacity_kw": capacity_kw, "latitude": latitude, "longitude": longitude}
    try:
        plant = Plant.model_validate(place | {k: v for k, v in stated.items() if v is not None})
    except ValidationError as error:
        raise UserError(describe(error, Plant)) from None
    timezone = plant.timezone or f"UTC{round(longitude / 15):+}"
    mounting = mounting_of(plant, timezone)
    fields = place | usual_orientation(latitude) | mounting.angles
    fields |= {"limit_kw": capacity_kw, "limits": dated(plant.limit_kw, timezone)}
    fields |= {"arrays": mounting.arrays, "dated_arrays": mounting.dated}
    fields |= {"effective_kw": None}
    return Site.model_validate(
        fields
        | {"timezone": timezone, "step": timedelta(hours=1), "interval_label": "beginning", "rules": NO_HISTORY_RULES}
    )


def _weather(site: Site, task: Task, now: int) -> tuple[Readings, list[str], list[str]]:
    """Return the runs, the models that gave any, and what went wrong with the others."""
    needs = needs_of([_PROVIDER], (site.latitude, site.longitude), period_of(task, now - DAY, now), live=True)
    errors: list[UserError] = []
    fetch(needs, LIVE, failed=lambda need, error: errors.append(error))
    runs = {name: rows for name, rows in cached_runs(needs).items() if rows["ghi"][rows["time"] > now].notna().any()}
    if not runs:
        empty = UserError(f"Open-Meteo sent no weather for that time. {provider_of(_PROVIDER).why_empty()}")
        raise errors[0] if errors else empty
    sources = list(runs) if len(runs) > 1 else []
    kept = ["ghi", "dhi", "temp_air", "wind_speed", "snowfall", *(f"ghi_{name}" for name in sources)]
    weather = known_at(now, [from_provider(runs, site)], site, (now - DAY, FOREVER), None).weather
    weather = weather._replace(columns={name: values for name, values in weather.columns.items() if name in kept})
    return weather, sources, list(dict.fromkeys(map(str, errors)))
