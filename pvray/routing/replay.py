"""A plant's earlier forecasts, issued again as they would have been at the time.

The backtest, a forecast that has no record to go by, the live service after a pause, and the promotion gate all use it.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.windows import Windows, underived
from pvray.models.contract import Prediction
from pvray.routing.ensemble import Ensemble, Routed, RunSelection
from pvray.routing.router import Router
from pvray.routing.track_record import RECENT_SECONDS, recent_errors

logger = logging.getLogger(__name__)


class Replay:
    """One plant's windows, in time order. No member forecasts a window twice."""

    def __init__(
        self, ensemble: Ensemble, windows: Windows, run: RunSelection | None = None, after: "Replay | None" = None
    ) -> None:
        """`run` replaces the members' own forecasting. `after` is the replay of the windows just before these."""
        self.windows, self._ensemble = windows, ensemble
        self._run = run or (lambda name, positions: ensemble.members[name].predict(windows[positions]))
        self._raw: dict[str, Prediction] = {}
        self._earlier = after._completed_since(windows.issued_at[0] - RECENT_SECONDS) if after else None

    def raw(self, member: str) -> Prediction:
        """Return a member's forecasts of all the windows, at the fitted levels. They are NaN if it fails."""
        if member not in self._raw:
            try:
                self._raw[member] = self._run(member, np.arange(len(self.windows)))
            except Exception:
                logger.exception("The member %s failed", member)
                self._raw[member] = Prediction.unknown(self.windows, self._ensemble.spec)
        return self._raw[member]

    @cached_property
    def points(self) -> Floats:
        """[member, window, step], each routed member's point forecast as it is shown under its own name."""
        ensemble = self._ensemble
        members = ensemble.router.plan.members
        return np.stack([ensemble.alone(self.raw(name), self.windows, (0.5,)).point for name in members])

    @cached_property
    def recent_errors(self) -> Floats | None:
        """[window, member], the errors that were known at each issue time, if the router goes by them."""
        if not self._ensemble.router.plan.uses_recent_errors:
            return None
        return recent_errors(*self._with_earlier())[-len(self.windows) :]

    def route(self, levels: Sequence[float], router: Router | None = None) -> Routed:
        """Forecast every window without adaptation, by default with the ensemble's own router."""
        ensemble = replace(self._ensemble, router=router) if router else self._ensemble
        return ensemble.route(self.windows, levels, recent=self.recent_errors, run=self._recall)

    def _recall(self, member: str, positions: Ints) -> Prediction:
        if member not in self._raw:
            return self._run(member, positions)
        return Prediction(*(part[positions] for part in self._raw[member]))

    def _with_earlier(self) -> tuple[Windows, Floats]:
        windows = underived(self.windows)
        if self._earlier is None:
            return windows, self.points
        earlier, their_points = self._earlier
        joined = replace(windows, index=np.concatenate([earlier.index, windows.index]))
        return joined, np.concatenate([their_points, self.points], axis=1)

    def _completed_since(self, time: int) -> tuple[Windows, Floats]:
        windows, points = self._with_earlier()
        kept = windows.complete_at() > time
        return replace(windows, index=windows.index[kept], derived={}), points[:, kept]
