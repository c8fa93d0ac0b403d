"""The forecasts that a bundle would have issued while the service was not running.

They reach no consumer. They give the router the record that it has in the backtest, from the first day on.
"""

import time
from collections.abc import Iterator

import numpy as np

from pvray.arrays import Ints
from pvray.bundle.store import Bundle
from pvray.evaluation.scores import UNADAPTED
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import RunMember, in_kw
from pvray.forecasting.request import Request, windows_of
from pvray.models.contract import Prediction
from pvray.routing.finishing import CORE
from pvray.routing.replay import Replay
from pvray.serving.store import ledger

_MOST_WINDOWS = 64
_SHARE_OF_TIME_LIMIT = 0.25


def replayed(
    bundle: Bundle, request: Request, issued_at: Ints, run: RunMember, time_limit: float
) -> Iterator[ledger.Entry]:
    """Yield a row for the ledger at each of these earlier issue times, from the readings of a request.

    `time_limit` is the seconds that one call of a member may take.
    """
    plan, site = bundle.manifest.router, request.site
    windows = windows_of(bundle.manifest, request, issued_at)
    replay = Replay(bundle.ensemble, windows, lambda name, at: _in_batches(run, name, windows[at], time_limit))

    series = {}
    for name, point in zip(plan.members, replay.points, strict=True) if plan.uses_recent_errors else ():
        series[name] = np.stack([point, *np.full((2, *point.shape), np.nan)], axis=1)
    if plan.adapts:
        routed = replay.route(CORE)
        blend = np.stack([routed.prediction.point, routed.core[..., 0], routed.core[..., 2]], axis=1)
        blend[routed.failed.any(axis=1)] = np.nan  # the misses of another blend would teach the wrong correction
        series[UNADAPTED] = blend
    for at, (stamps, length) in enumerate(zip(windows.time(), windows.index["length"], strict=True)):
        own = {name: in_kw(values[at, :, :length], site.capacity_kw).ravel() for name, values in series.items()}
        if known := {name: values for name, values in own.items() if np.isfinite(values[:length]).all()}:
            yield ledger.entry(site, int(issued_at[at]), bundle.version, stamps[:length], known, b"", "replay")


def _in_batches(run: RunMember, name: str, windows: Windows, time_limit: float) -> Prediction:
    """Begin with one window, and go on with as many at a time as the member does well within its limit."""
    parts, done, size = [], 0, 1
    while done < len(windows):
        started = time.monotonic()
        parts.append(run(name, windows[done : done + size]))
        done += size
        seconds_each = max(time.monotonic() - started, 1e-6) / size
        size = int(np.clip(_SHARE_OF_TIME_LIMIT * time_limit / seconds_each, 1, _MOST_WINDOWS))
    return Prediction.join(parts)
