"""Trajectories: courses of power that follow a forecast's quantiles at each step, and err together as real days do."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numba
import numpy as np
from scipy.special import ndtri

from pvray.arrays import Floats, Ints
from pvray.errors import UserError
from pvray.routing.dependence import Dependence
from pvray.site import Site

MAX_TRAJECTORIES = 1000

_MOST_VALUES = 2_000_000

Row = TypeVar("Row")


class Steps(NamedTuple):
    """A plant's forecasts in kW, a row per target, in order of issue time and time."""

    site: Site
    issued_at: Ints
    time: Ints
    point: Floats
    quantiles: Floats
    actual: Floats

    def positions(self) -> Ints:
        """Number each row within its forecast."""
        return np.arange(len(self.time)) - np.searchsorted(self.issued_at, self.issued_at)

    def where(self, rows: Ints | slice) -> "Steps":
        site, issued_at, time, point, quantiles, actual = self
        return Steps(site, issued_at[rows], time[rows], point[rows], quantiles[rows], actual[rows])


class Draws(NamedTuple):
    """Normal scores [step, draw], placed among a forecast's quantiles."""

    below: Ints
    """The quantile under each score, or the outermost but one for a score in a tail."""
    beyond: Floats
    """How far the score lies towards the next quantile, as a share of the gap."""

    @classmethod
    def of(cls, scores: Floats, levels: Sequence[float]) -> "Draws":
        knots = ndtri(sorted({*levels, 0.5})).astype(np.float32)
        if len(knots) == 1:
            knots = np.array([0, 1], np.float32)
        below = np.searchsorted(knots[1:-1], scores)
        return cls(below.astype(np.int16), (scores - knots[below]) / np.diff(knots)[below])


def check_trajectories(count: int, levels: Sequence[float], steps: int) -> None:
    most = min(MAX_TRAJECTORIES, _MOST_VALUES // steps)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise UserError(f"trajectories: ask for a whole number from 1 to {most}, not {count!r}.")
    if not min(levels) < 0.5 < max(levels):
        raise UserError(
            "trajectories: they are drawn from the forecast's quantiles, so it needs one under 0.5 and one above. "
            "Ask for quantiles like 0.05, 0.5 and 0.95."
        )


def trajectories_of(steps: Steps, levels: Sequence[float], dependence: Dependence | None, count: int) -> Floats:
    """Return kW [trajectory, step] for one forecast. They depend on its plant and its issue time, and on no chance."""
    check_trajectories(count, levels, len(steps.time))
    scores = (dependence or Dependence()).of_plant(steps.site, len(steps.time), count, int(steps.issued_at[0]))
    return power_of(steps, levels, Draws.of(scores, levels), steps.positions()).T.copy()


def trajectory_columns(trajectories: Iterable[Row]) -> dict[str, Row]:
    return {f"trajectory_{number}": kw for number, kw in enumerate(trajectories)}


@lru_cache(maxsize=8)
def standard_draws(
    dependence: Dependence, levels: tuple[float, ...], step_seconds: int, steps: int, count: int
) -> Draws:
    """The same for every plant and issue time, so that a band moves only if its forecast does."""
    return Draws.of(dependence.alone(step_seconds, steps, count), levels)


def power_of(steps: Steps, levels: Sequence[float], draws: Draws, positions: Ints) -> Floats:
    """Return kW [row, draw]. `positions` says which of the draws' steps each row takes.

    Quantiles are interpolated along the normal scale and extended the same way, between zero and the plant's limit.
    """
    return _interpolated(_knots(steps, levels), _ceiling_kw(steps), *draws, positions)


@numba.njit(cache=True, nogil=True)
def _interpolated(knots: Floats, ceiling: Floats, below: Ints, beyond: Floats, positions: Ints) -> Floats:
    kw = np.empty((len(knots), below.shape[1]))
    for row, position in enumerate(positions):
        for draw in range(kw.shape[1]):
            low, high = knots[row, below[position, draw]], knots[row, below[position, draw] + 1]
            kw[row, draw] = np.minimum(np.maximum(low + (high - low) * beyond[position, draw], 0), ceiling[row])
    return kw


def _knots(steps: Steps, levels: Sequence[float]) -> Floats:
    """Return the quantiles [row, level]. The point stands in for a median that was not asked for."""
    quantiles = steps.quantiles.astype(np.float64)
    if 0.5 not in levels:
        middle = int(np.searchsorted(levels, 0.5))
        low = quantiles[:, middle - 1] if middle else 0
        high = quantiles[:, middle] if middle < len(levels) else np.inf
        return np.insert(quantiles, middle, np.clip(steps.point, low, high), axis=1)
    return quantiles if len(levels) > 1 else quantiles.repeat(2, axis=1)


def _ceiling_kw(steps: Steps) -> Floats:
    """A plant that has grown is known by its quantiles, which may lie above its site's limit."""
    site, time = steps.site, steps.time
    if not (site.capacities or site.limits or site.availability):
        return np.maximum(np.float64(np.float32(site.limit_kw)), steps.quantiles[:, -1])  # as `stated_size` rounds it
    limit = np.minimum(site.limit_kw * np.minimum(site.stated_size(time), 1), site.stated_limit_kw(time))
    return np.maximum(site.derated(time, limit) if site.availability else limit, steps.quantiles[:, -1])
