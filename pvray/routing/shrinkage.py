"""Weights that start from the plain mean, and leave it as far as the number of validation days allows.

They are the minimum-variance weights of Bates and Granger (doi:10.1057/jors.1969.103), held positive, with a ridge
penalty toward equal ones. What is stored is how the members' errors go together, so that the weights can be worked out
for whichever members are able to answer.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import nnls

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.learning import Objective
from pvray.values import Value

PRIOR_DAYS = 26.0
"""With this many days, the pull toward equal weights is as strong as the plain mean's squared error.

It falls with the square of the days: a few weeks show one season, and members that have learned less than those served.
"""

_ABSOLUTE_SHARE = {"rmse": 0.0, "both": 0.5, "mae": 1.0, "pinball": 1.0}
_ERROR_FLOOR = 0.3  # of the usual error, added to each so that a near hit does not count without bound
_SUM_TO_ONE = 1e3
_DOUBT = 0.05  # of the ridge penalty. With all of it, four weeks of history would run every member


class Shrunk(Value):
    moments: tuple[tuple[float, ...], ...]
    """[member, member], the mean products of their errors, in units of the plain mean's squared error."""
    days: int
    prior_days: float = PRIOR_DAYS

    @classmethod
    def learn(cls, errors: Floats, days: int, objective: Objective, typical: Bools | None = None) -> "Shrunk":
        """From out-of-fold `errors` [row, member]. Dividing a square by the error's size makes it an absolute error.

        The size and the unit are those of the mean of the `typical` members, by default of all.
        """
        errors, share = errors.astype(np.float64), _ABSOLUTE_SHARE[objective]
        typical = np.ones(errors.shape[1], bool) if typical is None else typical
        size = np.abs(errors[:, typical].mean(axis=1)) + 1e-9
        weight = share / (size + _ERROR_FLOOR * size.mean()) / size.mean() + (1 - share) / np.square(size).mean()
        moments = (errors.T * weight) @ errors
        unit = max(moments[np.ix_(typical, typical)].mean(), 1e-12)
        return cls(moments=(moments / unit).round(6).tolist(), days=days)

    def solved(self, members: tuple[int, ...]) -> tuple[Floats, float]:
        """Return these members' weights among all, and the squared error of their blend."""
        return _solved(self, members)

    def doubt(self, weights: Floats) -> float:
        """Return what to add to a blend's squared error, since few days flatter whichever members did well on them."""
        return float(_DOUBT * (self.prior_days / self.days) ** 2 * np.square(weights).sum())

    def weights(self, able: Bools) -> Floats:
        """From [..., member] to the weights of those that are `able`. They are all 0 where none is."""
        patterns, which = distinct_members(able)
        return np.array([_solved(self, members)[0] for members in patterns])[which].reshape(able.shape)

    def team(self, able: Bools, most: int) -> Bools:
        """Narrow [..., member] to at most `most`, by dropping again and again the one that is missed least."""
        patterns, which = distinct_members(able)
        teams = [np.isin(np.arange(able.shape[-1]), _team(self, members, most)) for members in patterns]
        return np.array(teams)[which].reshape(able.shape)


def distinct_members(able: Bools) -> tuple[list[tuple[int, ...]], Ints]:
    """Return the distinct sets of members in [..., member], and for each row which of them it has."""
    rows = able.reshape(-1, able.shape[-1])
    if (rows == rows[:1]).all():
        patterns, which = rows[:1], np.zeros(len(rows), int)
    else:
        packed = np.ascontiguousarray(np.packbits(rows, axis=1))
        _, first, which = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        patterns = rows[first]
    return [tuple(np.flatnonzero(pattern).tolist()) for pattern in patterns], which


@lru_cache(maxsize=4096)
def _solved(shrunk: Shrunk, members: tuple[int, ...]) -> tuple[Floats, float]:
    weights, count = np.zeros(len(shrunk.moments)), len(members)
    if not members:
        return weights, np.inf
    moments = np.array(shrunk.moments)[np.ix_(members, members)]
    sizes, directions = np.linalg.eigh(moments)
    pull = shrunk.prior_days / shrunk.days
    # With weights that sum to 1, a pull toward zero is a pull toward equal ones.
    system = [(directions * np.sqrt(sizes.clip(0))).T, pull * np.eye(count), np.full(count, _SUM_TO_ONE)]
    own, _ = nnls(np.vstack(system), np.append(np.zeros(2 * count), _SUM_TO_ONE))
    weights[list(members)] = own = own / own.sum()
    return weights, float(own @ moments @ own)


@lru_cache(maxsize=256)
def _team(shrunk: Shrunk, members: tuple[int, ...], most: int) -> tuple[int, ...]:
    while len(members) > most:
        smaller = (members[:at] + members[at + 1 :] for at in range(len(members)))
        members = min(smaller, key=lambda team: _solved(shrunk, team)[1])
    return members
