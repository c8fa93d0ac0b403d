"""The policy `team`: for each request, the few members whose blend is worth what they cost.

Validation shows how the members' errors go together in each situation, which gives a shortlist of teams with their
weights. The request's predicted errors then decide among those, before any member has run.
"""

from functools import cached_property, lru_cache
from math import ceil, log
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.routing.shrinkage import Shrunk, distinct_members
from pvray.routing.situations import SITUATIONS, Situation
from pvray.values import Value

PRICE = 0.0025
"""One more member must be expected to save this share of the usual forecast's error."""

_CONTENDING = 1.25
"""A member whose error is more than this many times the best one's is left out. With few days it could be taken in."""
_TEAMS_OF_A_SIZE = 5
_FOLLOWED = 0.5
"""The exponent by which a member's predicted lead over the others counts. Much of it is noise."""
_PLAIN_MILLISECONDS, _DEARER = 25.0, 3.0
"""A member counts once up to this time, and once more each time that it triples. Steps keep timing's noise out."""


class Experience(Value):
    """What validation showed of one situation."""

    errors: tuple[float | None, ...]
    """Each member's mean absolute error, relative to the clear sky. None for one that was not tried."""
    shrunk: Shrunk

    @property
    def usual_errors(self) -> Floats:
        return np.array(self.errors, np.float32)

    def contenders(self, able: tuple[int, ...]) -> tuple[int, ...]:
        tried = {member: error for member in able if (error := self.errors[member]) is not None}
        return tuple(member for member, error in tried.items() if error <= _CONTENDING * min(tried.values()))


class _Shortlist(NamedTuple):
    weights: Floats
    """[team, member]"""
    moments: Floats
    """[member, member]"""
    doubt: Floats
    """[team], added to its squared error for resting on few members, when few days say which are good."""


class Teams(Value):
    experience: dict[str, Experience]
    """By the keys of the situations that validation had enough of."""
    milliseconds: tuple[float, ...]
    """The CPU time that each member took for one forecast."""
    usual_error: float
    """The absolute errors of an untroubled forecast's steps, summed, per unit of capacity."""
    price: float = PRICE

    @cached_property
    def stand_ins(self) -> tuple[Situation | None, ...]:
        """For each of `SITUATIONS`, the learned one that it goes by."""
        learned = [situation for situation in SITUATIONS if situation.key in self.experience]
        return tuple(situation.nearest(learned) for situation in SITUATIONS)

    @property
    def usual_errors(self) -> Floats:
        """[situation, member], relative to the clear sky. NaN where nothing is known."""
        unknown = (None,) * len(self.milliseconds)
        return np.array([self.experience[each.key].errors if each else unknown for each in self.stand_ins], np.float32)

    @cached_property
    def costs(self) -> tuple[int, ...]:
        """What each member counts for, in members."""
        return tuple(1 + ceil(log(max(ms / _PLAIN_MILLISECONDS, 1), _DEARER)) for ms in self.milliseconds)

    def weights(
        self, situation: Ints, errors: Floats, daytime: Bools, able: Bools, informed: Bools, most: int
    ) -> Floats:
        """Return [window, step, member]. They sum to 1, except at steps for which no able member was ever tried.

        `situation` and `daytime` are [window, step], `able` is [window, member], and the rest are like the result.
        The steps of one situation share a team. A window's teams together have at most `most` members.
        """
        weights, running = np.zeros(errors.shape, np.float32), np.zeros(able.shape, bool)
        for at in np.unique(situation).tolist():
            if (learned := self.stand_ins[at]) is None:
                continue
            own = np.flatnonzero((situation == at).any(axis=1))
            steps = situation[own] == at
            lit = (steps & daytime[own])[..., None]
            useful = able[own] & (informed[own] | ~lit).all(axis=1)
            useful = np.where(useful.any(axis=1, keepdims=True), useful, able[own])
            # A place is kept for steps that lack more, since they need other members.
            room = np.maximum(most - ((situation[own] > at) & daytime[own]).any(axis=1), 1)
            expected = np.where(lit, errors[own], 0).sum(axis=1)
            team = self._pick(self.experience[learned.key], expected, useful, running[own], room)
            weights[own] += steps[..., None] * team[:, None]
            running[own] |= (team > 0) & lit.any(axis=1)
        if informed.all():
            return weights
        weights *= informed
        return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)

    def _pick(self, experience: Experience, expected: Floats, able: Bools, running: Bools, room: Ints) -> Floats:
        """Return each window's weights [window, member], from its summed `expected` errors."""
        picked, (patterns, which) = np.zeros(able.shape), distinct_members(able)
        for pattern, members in enumerate(patterns):
            if not (contenders := experience.contenders(members)):
                continue
            own, shortlist = which == pattern, _shortlist(experience.shrunk, contenders, self.costs, self.price)
            losses = _expected_losses(shortlist, experience, expected[own], list(contenders)) / self.usual_error
            joining = (shortlist.weights > 0) & ~running[own, None]
            fits = joining.sum(axis=-1) + running[own].sum(axis=-1, keepdims=True) <= room[own, None]
            best = np.where(fits, losses + self.price * (joining @ np.array(self.costs)), np.inf).argmin(axis=-1)
            make_do = running[own] / running[own].sum(axis=-1, keepdims=True).clip(1)
            picked[own] = np.where(fits.any(axis=-1, keepdims=True), shortlist.weights[best], make_do)
        return picked


def _expected_losses(shortlist: _Shortlist, experience: Experience, expected: Floats, contenders: list[int]) -> Floats:
    """[window, team], in the unit of `expected` [window, member]."""
    errors = np.maximum(expected[:, contenders].astype(np.float64), 1e-12)
    against_usual = errors / experience.usual_errors[contenders]
    lead = (against_usual / against_usual.mean(axis=-1, keepdims=True)) ** _FOLLOWED
    scaled = shortlist.weights[:, contenders] * lead[:, None]
    squares = (scaled @ shortlist.moments[np.ix_(contenders, contenders)] * scaled).sum(axis=-1) + shortlist.doubt
    return errors.min(axis=-1, keepdims=True) * np.sqrt(squares / squares.min(axis=-1, keepdims=True).clip(1e-12))


@lru_cache(maxsize=256)
def _shortlist(shrunk: Shrunk, contenders: tuple[int, ...], costs: tuple[int, ...], price: float) -> _Shortlist:
    """Grow the best few teams of each size by one member at a time."""

    def merit(team: tuple[int, ...]) -> float:
        weights, square = shrunk.solved(team)
        return log(square + shrunk.doubt(weights) + 1e-12) / 2 + price * sum(costs[member] for member in team)

    best: list[tuple[int, ...]] = sorted(((member,) for member in contenders), key=merit)
    teams = list(best)
    while best:
        grown = {tuple(sorted({*team, member})) for team in best[:_TEAMS_OF_A_SIZE] for member in contenders}
        grown = {team for team in grown if np.count_nonzero(shrunk.solved(team)[0]) > len(best[0])}
        best = sorted(sorted(grown), key=merit)[:_TEAMS_OF_A_SIZE]
        teams += best
    weights = np.array([shrunk.solved(team)[0] for team in teams])
    return _Shortlist(weights, np.array(shrunk.moments), np.array([shrunk.doubt(each) for each in weights]))
