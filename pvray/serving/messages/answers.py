"""Forecasts as JSON and as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import orjson

from pvray.arrays import Floats
from pvray.data.files.csv_safety import as_text
from pvray.features.timeline import Readings
from pvray.forecasting.request import Forecast, plan_of, steps_of
from pvray.forecasting.totals import quantile_column, whole_days
from pvray.forecasting.trajectories import Steps, trajectory_columns
from pvray.routing.error_correlation import TotalsPlan
from pvray.serving.messages.schemas import Failure
from pvray.site import Site

IF_AVAILABLE = "if_available"

_OPTIONS = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NAIVE_UTC | orjson.OPT_UTC_Z


def forecast_json(forecast: Forecast, run: str, late: bool = False) -> bytes:
    """Write a `schemas.ForecastAnswer` straight from the arrays."""
    levels = [f"{level:g}" for level in forecast.quantiles]
    answer: dict[str, Any] = {
        "plant": forecast.plant,
        "run": run,
        "version": forecast.version,
        "issued_at": forecast.issued_at.to_pydatetime(),
        "time": forecast.seconds.astype("datetime64[s]"),
        "forecast_kw": forecast.forecast_kw,
        "quantiles": _arrays({f"{level:g}": values for level, values in forecast.quantiles.items()}),
        "daily_energy": daily_energy(steps_of([forecast]), levels, plan_of(forecast)),
        "route": [share._asdict() for share in forecast.route],
        "reason": forecast.reason,
        "adaptation": forecast.adaptation and forecast.adaptation._asdict(),
        "unadapted_kw": forecast.unadapted_kw,
        "warnings": forecast.warnings,
    }
    if whole := forecast.if_available:
        quantiles = _arrays({f"{level:g}": values for level, values in whole.quantiles.items()})
        answer[IF_AVAILABLE] = {
            "forecast_kw": whole.forecast_kw,
            "quantiles": quantiles,
            "unadapted_kw": whole.unadapted_kw,
        }
    if late:
        answer["late"] = True
    if forecast.scenarios:
        answer["scenarios"] = _arrays(forecast.scenarios)
    if forecast.explanations:
        answer["explanations"] = {
            member: [chart.model_dump() for chart in charts] for member, charts in forecast.explanations.items()
        }
    return dumps(answer)


def dumps(answer: Mapping[str, Any]) -> bytes:
    return orjson.dumps(answer, option=_OPTIONS)


def fleet_json(forecasts: Sequence[bytes], failures: Sequence[Failure]) -> bytes:
    errors = [failure.model_dump() for failure in failures]
    return orjson.dumps({"forecasts": [orjson.Fragment(forecast) for forecast in forecasts], "errors": errors})


def table_json(readings: Readings) -> bytes:
    """Write the rows that have a value."""
    if readings.columns:
        readings = readings.where(np.flatnonzero(np.isfinite(list(readings.columns.values())).any(axis=0)))
    return orjson.dumps({"time": readings.time.astype("datetime64[s]"), **readings.columns}, option=_OPTIONS)


def as_csv(forecasts: Sequence[bytes], failures: Sequence[Failure] = ()) -> str:
    """Write a row per target. A plant that failed gets one row, with the reason under `warnings`."""
    tables: list[dict[str, list[Any]]] = []
    for answer in map(orjson.loads, forecasts):
        shared = {name: answer[name] for name in ("plant", "run", "version", "issued_at")}
        shared["warnings"] = " ".join(answer["warnings"])
        table = {name: [as_text(value)] * len(answer["time"]) for name, value in shared.items()}
        table |= {"time": answer["time"], "forecast_kw": answer["forecast_kw"]}
        table |= {quantile_column(float(level)): values for level, values in answer["quantiles"].items()}
        table |= {f"scenario_{name}": values for name, values in answer.get("scenarios", {}).items()}
        tables.append(table | trajectory_columns(answer.get("trajectories", ())))
    tables += ({"plant": [as_text(failure.plant)], "warnings": [as_text(failure.detail)]} for failure in failures)
    first, last = ["plant", "issued_at", "time", "forecast_kw"], ["run", "version", "warnings"]
    others = [name for name in dict.fromkeys(name for table in tables for name in table) if name not in first + last]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(names := first + others + last)
    for table in tables:
        writer.writerows(zip(*(table.get(name, repeat("")) for name in names), strict=False))
    return text.getvalue()


def with_trajectories(answer: bytes, trajectories: Floats) -> bytes:
    return dumps(orjson.loads(answer) | {"trajectories": trajectories})


def recorded_steps(answer: Mapping[str, Any], site: Site, start: int, issued_at: int, levels: Sequence[str]) -> Steps:
    """Read a forecast's numbers back from its JSON. `start` is its first stamp."""
    if site.availability and IF_AVAILABLE not in answer:  # what was planned since must not change what was issued
        site = site.model_copy(update={"availability": ()})
    kw = np.array(answer["forecast_kw"], np.float64)
    bands = np.reshape([answer["quantiles"][level] for level in levels], (len(levels), len(kw))).T
    return Steps(site, np.full(len(kw), issued_at), start + site.step_seconds * np.arange(len(kw)), kw, bands, kw)


def daily_energy(steps: Steps, levels: Sequence[str], plan: TotalsPlan) -> dict[str, Any]:
    return energies(whole_days(steps, plan, [float(level) for level in levels]), levels)


def energies(days: Steps, levels: Sequence[str]) -> dict[str, Any]:
    hours = days.site.step_seconds / 3600
    quantiles = dict(zip(levels, days.quantiles.T * hours, strict=True))
    return {
        "time": days.time.astype("datetime64[s]"),
        "forecast_kwh": days.point * hours,
        "quantiles": _arrays(quantiles),
    }


def _arrays(series: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: np.ascontiguousarray(values) for name, values in series.items()}
