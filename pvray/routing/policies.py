"""From predicted errors to the members that run and their weights."""

from typing import get_args

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Policy
from pvray.routing.shrinkage import Shrunk
from pvray.values import Value

POLICIES: tuple[Policy, ...] = get_args(Policy)


class Policies(Value):
    """What the policies other than `team` have learned. Every tuple has one entry per member but the specialists."""

    losses: tuple[float, ...]
    fixed: tuple[float, ...]
    stacked: tuple[tuple[float, ...], ...]
    """For each lead group."""
    sharpness: float = 0.0
    """How fast a soft weight falls with the member's predicted error, relative to the members' mean."""
    evenness: float = 0.0
    """How far the soft weights' starting point lies from the fixed ones toward equal ones."""
    shrunk: Shrunk | None
    """A bundle of format 1 has none."""
    shrunk_sharpness: float = 0.0
    """As `sharpness`, for the shrunk weights and a team's. It is 0 unless the predicted errors proved their worth."""

    def weights(
        self,
        policy: Policy,
        errors: Floats,
        leads: Ints,
        daytime: Bools,
        able: Bools,
        most: int | None = None,
        informed: Bools | None = None,
    ) -> Floats:
        """Return [window, step, member], summing to 1 at each step of a window that any member is `able` to answer.

        `errors` has the same shape, `leads` and `daytime` are [window, step], and `able` is [window, member].
        At most `most` members of a window get any weight, and none at a step for which it is not `informed`.
        """
        informed = np.ones(errors.shape, bool) if informed is None else informed
        if (count := len(self.losses)) < errors.shape[-1]:
            own, weights = np.s_[..., :count], np.zeros(errors.shape, np.float32)
            weights[own] = self.weights(policy, errors[own], leads, daytime, able[own], most, informed[own])
            return weights
        if most is None or most >= len(self.losses):
            return self._wanted(policy, errors, leads, able[:, None] & informed)
        if policy == "shrunk" and self.shrunk and not self.shrunk_sharpness:
            useful = able & (informed | ~daytime[..., None]).all(axis=1)
            team = self.shrunk.team(np.where(useful.any(axis=1, keepdims=True), useful, able), most)
            return self._wanted(policy, errors, leads, team[:, None] & informed)
        weights = self._wanted(policy, errors, leads, able[:, None] & informed)
        # Equal claims go to the member with the lower validation loss.
        claim = np.round((weights * daytime[..., None]).sum(axis=1), 6) - 1e-9 * self._rank - ~able
        return self._wanted(policy, errors, leads, (able & (_ranks(-claim) < most))[:, None] & informed)

    def following(self, weights: Floats, errors: Floats) -> Floats:
        """Shift a team's weights at each step toward the members that are expected to do well there."""
        if not self.shrunk_sharpness:
            return weights
        errors = np.where(weights > 0, errors, 0)
        usual = errors.sum(axis=-1, keepdims=True) / np.count_nonzero(weights, axis=-1, keepdims=True).clip(1)
        wanted = weights * _favour(np.where(weights > 0, errors, usual), self.shrunk_sharpness)
        return (wanted / np.maximum(wanted.sum(axis=-1, keepdims=True), 1e-30)).astype(np.float32)

    @property
    def _rank(self) -> Ints:
        return _ranks(np.array(self.losses))

    def _wanted(self, policy: Policy, errors: Floats, leads: Ints, able: Bools) -> Floats:
        match policy:
            case "top2":  # Algorithm 1 of Song et al., doi:10.20944/preprints202507.0775.v1
                wanted = (_ranks(np.where(able, errors, np.inf)) < 2).astype(float)
            case "shrunk":
                assert self.shrunk is not None
                wanted = self.shrunk.weights(able) * _favour(errors, self.shrunk_sharpness)
            case "soft":
                start = (1 - self.evenness) * np.array(self.fixed) + self.evenness / len(self.fixed)
                wanted = start * _favour(errors, self.sharpness)
            case "fixed":
                wanted = np.array(self.fixed)
            case "stacking":
                wanted = np.array(self.stacked)[leads]
            case "mean":
                wanted = np.ones(len(self.losses))
            case "best":
                wanted = np.zeros(len(self.losses))
        wanted = np.broadcast_to(wanted * able, errors.shape)
        best_able = able & (self._rank == np.where(able, self._rank, len(self.losses)).min(axis=-1, keepdims=True))
        wanted = np.where(wanted.any(axis=-1, keepdims=True), wanted, best_able)
        return (wanted / np.maximum(wanted.sum(axis=-1, keepdims=True), 1e-300)).astype(np.float32)


def _favour(errors: Floats, sharpness: float) -> Floats:
    if not sharpness:
        return np.ones_like(errors)
    excess = errors / np.maximum(errors.mean(axis=-1, keepdims=True), 1e-6) - 1
    return np.exp(-sharpness * np.clip(excess, -1, 1))


def _ranks(values: Floats) -> Ints:
    return np.argsort(np.argsort(values, axis=-1, kind="stable"), axis=-1)
