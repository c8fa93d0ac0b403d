"""The record of a plant's earlier forecasts, for a caller that has kept none: they are issued again."""

from dataclasses import replace

import numpy as np

from pvray.arrays import Floats
from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.evaluation.drift import DRIFT_DAYS, drift_warning
from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY, issue_times, reach
from pvray.features.windows import Windows
from pvray.forecasting.request import Request, windows_and_sizes
from pvray.routing.adaptation import MEMORY_SECONDS, in_turn
from pvray.routing.finishing import CORE
from pvray.routing.replay import Replay
from pvray.routing.track_record import RECENT_SECONDS


def record_since(manifest: Manifest, now: int, first_measured: int) -> int:
    """Return the first time at which a forecast is issued again."""
    plan, lag = manifest.router, reach(manifest.task) + DAY
    spans = [RECENT_SECONDS] * plan.uses_recent_errors + [MEMORY_SECONDS if plan.adapts else DRIFT_DAYS * DAY]
    oldest = now - sum(span + lag for span in spans)
    return min(max(oldest, int(manifest.trained_until.timestamp()), first_measured - lag), now)


def with_record(bundle: Bundle, request: Request) -> Request:
    """Add the router's recent errors, its adaptation and any drift, as far as the request's readings reach."""
    manifest, plan, now = bundle.manifest, bundle.manifest.router, request.issued_at
    since = record_since(manifest, now, int(request.measured.time.min(initial=now)))
    if request.model is not None or not len(earlier := issue_times(manifest.task, request.site, since, now - 1)):
        return request
    windows, sizes = windows_and_sizes(manifest, request, np.append(earlier, now))
    request = replace(request, sizes=sizes)
    replay = Replay(bundle.ensemble, windows)
    if replay.recent_errors is not None:
        errors = zip(plan.members, replay.recent_errors[-1].tolist(), strict=True)
        request = replace(request, recent_errors={name: error for name, error in errors if np.isfinite(error)})
    routed = replay.route(CORE)
    if plan.adapts:
        (latest,) = in_turn(windows, routed.finished, plan.minimise, first=-1)
        request = replace(request, adaptation=latest)
    if drift := _drift(manifest, windows, routed.prediction.point):
        request = replace(request, warnings=(*request.warnings, drift))
    return request


def _drift(manifest: Manifest, windows: Windows, point: Floats) -> str | None:
    """Score the week of forecasts up to the last one that can be scored, unless that is long ago."""
    now, plant = windows.issued_at[-1], manifest.plants.get(windows.sites[0].id)
    # Past weather that the caller left out makes a replay worse than the forecast was, which is no drift.
    scored = windows.scored() & ~windows.lacks_weather() & (windows.complete_at() <= now)[:, None]
    last = windows.issued_at[scored.any(axis=1)].max(initial=now - DRIFT_DAYS * DAY)
    scored &= (windows.issued_at > last - DRIFT_DAYS * DAY)[:, None]
    if plant is None or not scored.any():
        return None
    days = len(np.unique(windows.issued_at[scored.any(axis=1)] // DAY))
    nmae = 100 * float(np.abs(point - windows.truth())[scored].mean())
    return drift_warning(nmae, plant.reference_errors.get(ROUTER), days, "nMAE")
