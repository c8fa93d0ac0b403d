"""The record of a plant's earlier forecasts, for a caller that has kept none: they are issued again."""

from dataclasses import replace

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY, issue_times, reach
from pvray.forecasting.request import Request, windows_of
from pvray.routing.adaptation import MEMORY_SECONDS, in_turn
from pvray.routing.ensemble import CORE
from pvray.routing.track_record import RECENT_SECONDS


def record_since(manifest: Manifest, now: int, first_measured: int) -> int:
    """Return the first time at which a forecast is issued again."""
    plan, lag = manifest.router, reach(manifest.task) + DAY
    spans = [RECENT_SECONDS] * plan.uses_recent_errors + [MEMORY_SECONDS] * plan.adapts
    oldest = now - sum(span + lag for span in spans)
    return min(max(oldest, int(manifest.trained_until.timestamp()), first_measured - lag), now)


def with_record(bundle: Bundle, request: Request) -> Request:
    """Add the recent errors and the adaptation that the router wants, as far as the request's readings reach."""
    manifest, ensemble, plan, now = bundle.manifest, bundle.ensemble, bundle.manifest.router, request.issued_at
    since = record_since(manifest, now, int(request.measured.time.min(initial=now)))
    if request.model is not None or not len(earlier := issue_times(manifest.task, request.site, since, now - 1)):
        return request
    windows = windows_of(manifest, request, np.append(earlier, now))
    if (recent := ensemble.recent_errors(windows)) is not None:
        errors = zip(plan.members, recent[-1].tolist(), strict=True)
        request = replace(request, recent_errors={name: error for name, error in errors if np.isfinite(error)})
    if plan.adapts:
        routed = ensemble.route(windows, CORE, recent=recent)
        (latest,) = in_turn(windows, routed.prediction.point, routed.core, plan.minimise, first=-1)
        request = replace(request, adaptation=latest)
    return request
