"""The forecasts that a bundle would have issued while the service was not running.

They reach no consumer. They give the router the record that it has in the backtest, from the first day on.
"""

from collections.abc import Iterator

import numpy as np

from pvray.arrays import Ints
from pvray.bundle.store import Bundle
from pvray.evaluation.scores import UNADAPTED
from pvray.forecasting.forecaster import RunMember, in_kw
from pvray.forecasting.request import Request, windows_of
from pvray.models.contract import Prediction
from pvray.routing.finishing import CORE
from pvray.routing.replay import Replay
from pvray.serving.store import ledger

_WINDOWS_AT_A_TIME = 64  # as many as a batch of requests, for which the members' time limit is set


def replay(bundle: Bundle, request: Request, issued_at: Ints, run: RunMember) -> Iterator[ledger.Entry]:
    """Yield a row for the ledger at each of these earlier issue times, from the readings of a request."""
    ensemble, plan, site = bundle.ensemble, bundle.manifest.router, request.site
    windows = windows_of(bundle.manifest, request, issued_at)

    def in_batches(name: str, positions: Ints) -> Prediction:
        batches = np.split(positions, range(_WINDOWS_AT_A_TIME, len(positions), _WINDOWS_AT_A_TIME))
        return Prediction.join(run(name, windows[batch]) for batch in batches)

    again = Replay(ensemble, windows, in_batches)
    points = zip(plan.members, again.points, strict=True) if plan.uses_recent_errors else ()
    series = {name: np.stack([point, *np.full((2, *point.shape), np.nan)], axis=1) for name, point in points}
    if plan.adapts:
        routed = again.route(CORE)
        series[UNADAPTED] = np.stack([routed.prediction.point, routed.core[..., 0], routed.core[..., 2]], axis=1)
    for at, (time, length) in enumerate(zip(windows.time(), windows.index["length"], strict=True)):
        own = {name: in_kw(values[at, :, :length], site.capacity_kw).ravel() for name, values in series.items()}
        if known := {name: values for name, values in own.items() if np.isfinite(values[:length]).all()}:
            yield ledger.entry(site, int(issued_at[at]), bundle.version, time[:length], known, b"", "replay")
