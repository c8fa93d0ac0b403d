"""One local day's forecast beside its measurements, of a plant or summed over many."""

from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np

from pvray.arrays import Floats
from pvray.bundle.store import Bundle
from pvray.evaluation.metrics import interval
from pvray.forecasting.forms.profile import span_of
from pvray.serving.messages.schemas import DayAnswer
from pvray.serving.service import profiles
from pvray.serving.service.service import Service
from pvray.values import zone

_FINEST_SECONDS = 900


def day_of(service: Service, bundle: Bundle, plants: Sequence[str], day: date | None) -> DayAnswer:
    """Each time has the last forecast that was issued for it. The day is that of the first plant, by default today."""
    manifest, now = bundle.manifest, service.now()
    sites = [manifest.plants[plant].site for plant in plants]
    timezone, step = sites[0].timezone, max(sites[0].step_seconds, _FINEST_SECONDS)
    day = day or datetime.fromtimestamp(now, zone(timezone)).date()
    start, end = span_of(timezone, day)
    edges = np.arange(start, end + 1, step)
    nothing = np.full(len(edges) - 1, np.nan)

    forecasts, measurements, band = [], [], [nothing, nothing]
    with service.database.connection():
        for site in sites:
            issued = profiles.forecast(service, bundle, site, start, min(end, now), as_issued=end <= now)
            measured = profiles.measured(service, site, start, end)
            forecasts.append(issued.means(edges) if issued else nothing)
            measurements.append(np.where(edges[1:] <= now, measured.means(edges), np.nan) if measured else nothing)
            if issued and len(sites) == 1:
                band = [issued.means(edges, level) for level in interval(manifest.task.quantiles)]

    notes = []
    for what, series in (("forecast", np.array(forecasts)), ("measurement", np.array(measurements))):
        known = np.isfinite(series)
        if lacking := int((~known & known.any(axis=0)).any(axis=1).sum()):
            notes.append(
                f"For some of the day, {lacking:,} of {len(sites):,} plants lack a {what}, and are not in its sum."
            )
    return DayAnswer(
        day=day,
        timezone=timezone,
        time=[datetime.fromtimestamp(edge, UTC) for edge in edges[:-1].tolist()],
        step_seconds=step,
        forecast_kw=_listed(_total(forecasts)),
        low_kw=_listed(band[0]),
        high_kw=_listed(band[1]),
        measured_kw=_listed(_total(measurements)),
        warnings=notes,
    )


def _total(series: Sequence[Floats]) -> Floats:
    return np.where(np.isfinite(series).any(axis=0), np.nansum(series, axis=0), np.nan)


def _listed(values: Floats) -> list[float | None]:
    return [round(value, 4) if np.isfinite(value) else None for value in values.tolist()]
