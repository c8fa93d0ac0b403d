"""The members' forecasts of windows that they did not learn from, and what those show of each situation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Objective
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.models.member import MIN_TARGETS
from pvray.routing.objective import point_forecast
from pvray.routing.router import error_scale
from pvray.routing.shrinkage import Shrunk
from pvray.routing.situations import SITUATIONS, UNTROUBLED, Presence
from pvray.routing.teams import Experience

_ROWS_OF_A_SITUATION = 40_000
_FEWEST_DAYS = 4
_AMONG_THE_BEST = 1.1  # times the lowest error
_TRIED_SHARE = 0.8
"""A member counts as tried in a situation if it answered this share of it. One may lack a model for a plant."""


@dataclass(frozen=True)
class OutOfFold:
    windows: Windows
    fold: Ints
    """[window], numbered in time order."""
    forecasts: Prediction
    """With a first axis of members. NaN where one was not tried, or has no model."""
    is_new: bool = False
    """Whether the members had never seen these plants."""

    @classmethod
    def join(cls, parts: Sequence["OutOfFold"]) -> "OutOfFold":
        forecasts = (np.concatenate(each, axis=1) for each in zip(*(part.forecasts for part in parts), strict=True))
        fold = np.concatenate([part.fold for part in parts])
        return cls(Windows.join([part.windows for part in parts]), fold, Prediction(*forecasts), parts[0].is_new)

    def __getitem__(self, which: Bools) -> "OutOfFold":
        forecasts = Prediction(*(part[:, which] for part in self.forecasts))
        return OutOfFold(self.windows[which], self.fold[which], forecasts, self.is_new)

    @cached_property
    def presence(self) -> Presence:
        return Presence.of(self.windows, self.is_new)

    @cached_property
    def able(self) -> Bools:
        """[window, member]"""
        return np.isfinite(self.forecasts.point.sum(axis=-1)).T

    def misses(self, levels: tuple[float, ...], objective: Objective) -> Floats:
        """[window, step, member], the point forecast less the truth."""
        return np.moveaxis(point_forecast(self.forecasts, levels, objective).point - self.windows.truth(), 0, -1)

    def experience(self, misses: Floats, informed: Bools, objective: Objective, seed: int) -> dict[str, Experience]:
        """Sum up each situation of which there is enough. `misses` and `informed` are [window, step, member]."""
        windows = self.windows
        learned: dict[str, Experience] = {}
        scored, scale = windows.scored() & self.able.any(axis=1, keepdims=True), error_scale(windows)
        for at in np.unique(self.presence.situation[scored]).tolist():
            use = scored & (self.presence.situation == at)
            if SITUATIONS[at] == UNTROUBLED:  # a trouble may spare some steps, for which not all members were tried
                use &= ~windows.denied()[:, None]
            if not use.any():
                continue
            answered = np.isfinite(misses[use])
            tried = (answered.mean(axis=0) >= _TRIED_SHARE * answered.mean(axis=0).max()) & informed[use].any(axis=0)
            use = at_most(use & self.able[:, tried].all(axis=1, keepdims=True), _ROWS_OF_A_SITUATION, seed)
            days = len(np.unique(windows.issued_at[use.any(axis=1)] // DAY))
            if tried.any() and use.sum() >= MIN_TARGETS and (days >= _FEWEST_DAYS or not learned):
                own = as_weighed(misses[use], informed[use] & tried)
                errors = np.where(tried, np.abs(own).sum(axis=0) / scale[use].sum() + 1e-6, np.inf)
                learned[SITUATIONS[at].key] = Experience(
                    errors=tuple(round(error, 6) if np.isfinite(error) else None for error in errors.tolist()),
                    shrunk=Shrunk.learn(own, days, objective, errors <= _AMONG_THE_BEST * errors.min()),
                )
        return learned


def as_weighed(misses: Floats, informed: Bools) -> Floats:
    """Where its forecast was missing a member had no weight, so it counts as the mean of those that had."""
    others = np.where(informed, misses, 0).sum(axis=1, keepdims=True) / informed.sum(axis=1, keepdims=True).clip(1)
    return np.where(informed, misses, others)


def at_most(use: Bools, count: int, seed: int) -> Bools:
    """Keep a random `count` of the targets in `use`."""
    use = use.copy()
    use.flat[np.random.default_rng(seed).permutation(np.flatnonzero(use))[count:]] = False
    return use
