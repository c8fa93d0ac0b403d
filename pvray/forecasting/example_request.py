"""A request that works, as JSON for `POST /v1/forecast`."""

from typing import Any

import numpy as np

from pvray.experiment.cleaning import Cleaning
from pvray.experiment.task import Task
from pvray.features.timeline import Readings, span_needed
from pvray.forecasting.request import Request


def example_request(request: Request, task: Task, cleaning: Cleaning) -> dict[str, Any]:
    """Write out all that the forecast depends on, and nothing that was unknown at its issue time."""
    site, now = request.site, request.issued_at
    start, end = span_needed(site, task, cleaning, now, now)
    time = request.measured.time
    history = request.measured.where((time >= start) & (time + site.seconds_to_arrive <= now))
    weather = request.weather.where((request.weather.time >= start) & (request.weather.time <= end))
    body: dict[str, Any] = {"plant": site.id, "issued_at": f"{np.datetime64(now, 's')}Z", "history": _columns(history)}
    if weather.columns:
        body["weather"] = _columns(weather.as_of(np.minimum(weather.time, now)))
    if request.recent_errors:
        body["recent_errors"] = dict(request.recent_errors)
    if request.adaptation:
        body["adaptation"] = request.adaptation._asdict()
    return body


def _columns(readings: Readings) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"time": [f"{time}Z" for time in readings.time.astype("datetime64[s]")]}
    for name, values in readings.columns.items():
        # A float32's own text is the shortest that reads back to the same bits.
        columns[name] = [float(str(value)) if np.isfinite(value) else None for value in values.astype(np.float32)]
    return columns
