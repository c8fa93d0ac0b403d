"""Members and router together: run the chosen members, and fall back when one cannot answer."""

import logging
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Policy
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Prediction, Spec
from pvray.models.levels import at_levels
from pvray.models.member import Member
from pvray.routing.finishing import Finished, finish
from pvray.routing.objective import point_forecast
from pvray.routing.router import Router, blend
from pvray.routing.situations import Presence

logger = logging.getLogger(__name__)

STANDBYS = ("physical", "smart-persistence", "persistence")
"""Every bundle has these. They answer, in this order, where no routed member can."""

RunSelection = Callable[[str, Ints], Prediction]
"""Forecasts with one member for the windows at these positions. It may raise, or give NaN."""


class Routed(NamedTuple):
    prediction: Prediction
    weights: Floats
    """[window, step, member], in the order of `Ensemble.members`."""
    expected_errors: Floats
    """Like `weights`, per unit of capacity; NaN for a standby, of which the router knows nothing."""
    failed: Bools
    """[window, member]"""
    core: Floats
    """[window, step, CORE], the router's quantiles; NaN where the plant's record has no say: see `Finished`."""
    presence: Presence
    by_router: Bools
    """[window, step], false where a standby or a named member answered."""

    @property
    def finished(self) -> Finished:
        return Finished(self.prediction, self.core)


@dataclass(frozen=True)
class Ensemble:
    spec: Spec
    router: Router
    members: Mapping[str, Member]
    """The routed members first, in the router's order, and then the remaining standbys."""
    plants: Container[str] | None = None
    """Those that the run has seen; by default any plant counts as such. The others get the pooled models alone."""

    def alone(self, forecast: Prediction, windows: Windows, levels: Sequence[float]) -> Prediction:
        """Finish one member's forecast as it is shown under its own name."""
        forecast = point_forecast(forecast, self.spec.levels, self.router.plan.minimise)
        return Prediction(forecast.point, at_levels(forecast.quantiles, self.spec.levels, levels)).deliverable(windows)

    def route(
        self,
        windows: Windows,
        levels: Sequence[float],
        *,
        recent: Floats | None = None,
        run: RunSelection | None = None,
        policy: Policy | None = None,
        member: str | None = None,
    ) -> Routed:
        """Forecast with the members that the router picks for each window, and with no others.

        `recent` is the members' recent errors.
        A `policy` replaces the served one, and a `member` answers by itself for as long as it can.
        """
        names, routed = list(self.members), len(self.router.plan.members)
        # Derived once, for the router and all members.
        rows(windows)
        windows.limit()
        run = run or (lambda name, positions: self.members[name].predict(windows[positions]))
        shape = (len(names), len(windows), self.spec.layout.steps)
        forecasts = Prediction(np.zeros(shape, np.float32), np.zeros((*shape, len(self.spec.levels)), np.float32))
        errors = np.full((*shape[1:], len(names)), np.nan, np.float32)
        is_new = np.zeros(len(windows), bool) if self.plants is None else ~windows.is_of(self.plants)
        presence = Presence.of(windows, is_new)
        errors[..., :routed] = self.router.expected_errors(windows, recent, presence)
        eligible = self._eligible(is_new, presence)
        daytime, missing_weather = windows.daytime(), windows.lacks_weather()
        failed, ran = np.zeros((2, len(windows), len(names)), bool)

        while True:
            weights = np.zeros_like(errors)
            able = ~failed[:, :routed] & eligible
            weights[..., :routed] = self.router.weights(windows, errors[..., :routed], able, policy, presence)
            by_router = (weights.sum(axis=-1) > 0) & (member is None)
            for name in STANDBYS:
                unanswered = ~weights.any(axis=-1) & ~failed[:, [names.index(name)]]
                weights[unanswered & ~(missing_weather & (name == "physical")), names.index(name)] = 1
            if member is not None:
                weights[~failed[:, names.index(member)]] = np.array(names) == member
            due = (weights * daytime[..., None]).any(axis=1) & ~ran
            for at in np.flatnonzero(due.any(axis=0)).tolist():
                positions = np.flatnonzero(due[:, at])
                failed[positions, at] = ~_attempt(run, names[at], positions, forecasts, at)
            ran |= due
            if not (failed & due).any():
                break

        if (daytime & ~weights.any(axis=-1)).any():
            raise RuntimeError("every member failed, the baselines included")
        blended = point_forecast(blend(weights, forecasts), self.spec.levels, self.router.plan.minimise)
        # The calibration was learned for the router's blend; a standby or a named member keeps its own quantiles.
        finished = partial(
            finish, windows, blended, self.spec.levels, levels, calibrated=by_router, allowances=member is None
        )
        first, *others = np.unique(presence.situation).tolist() or [0]
        prediction, core = finished(self.router.calibration_in(first))
        for situation in others:
            (_, quantiles), own_core = finished(self.router.calibration_in(situation))
            own = presence.situation == situation
            prediction.quantiles[own], core[own] = quantiles[own], own_core[own]
        core[missing_weather] = np.nan  # the plant's record is of forecasts that had their weather
        return Routed(prediction, weights, errors, failed, core, presence, by_router)

    def _eligible(self, is_new: Bools, presence: Presence) -> Bools:
        """[window, routed member], whether the router may choose it. A new plant gets the pooled ones, or a standby."""
        plan = self.router.plan
        eligible = np.repeat(~is_new[:, None], len(plan.members), axis=1)
        if plan.teams and is_new.any():
            is_learned = np.array([each is not None for each in plan.teams.stand_ins])[presence.situation].any(axis=1)
            eligible[is_new & is_learned] = [_is_pooled(self.members[name]) for name in plan.members]
        return eligible


def _is_pooled(member: Member) -> bool:
    """One that cannot be loaded counts, so that it fails as it does for any plant, with a warning."""
    try:
        return member.part(None) is not None
    except Exception:  # noqa: BLE001
        return True


def _attempt(run: RunSelection, name: str, positions: Ints, into: Prediction, member: int) -> Bools:
    """Run a member and store its forecasts. Return which of the windows it answered."""
    try:
        point, quantiles = run(name, positions)
    except Exception:
        logger.exception("The member %s failed", name)
        return np.zeros(len(positions), bool)
    into.point[member, positions], into.quantiles[member, positions] = point, quantiles
    return np.isfinite(point.sum(axis=1) + quantiles.sum(axis=(1, 2)))
