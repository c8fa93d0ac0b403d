"""Fixed weights, learned from out-of-fold forecasts laid out as [member, row, value]."""

import numpy as np
from scipy.optimize import nnls

from pvray.arrays import Floats
from pvray.routing.objective import Loss

_ROUNDS = 20
_RIDGE = 0.02


def greedy_weights(forecasts: Floats, truth: Floats, loss: Loss, most: int) -> Floats:
    """Add, with replacement, whichever member helps the mean most (Caruana et al., doi:10.1145/1015330.1015432)."""
    counts, total = np.zeros(len(forecasts)), np.zeros_like(forecasts[0])
    best, lowest = counts, np.inf
    for size in range(1, _ROUNDS + 1):
        allowed = np.flatnonzero(counts) if np.count_nonzero(counts) >= most else range(len(forecasts))
        score, member = min((loss(truth, (total + forecasts[member]) / size), member) for member in allowed)
        counts[member] += 1
        total += forecasts[member]
        if score < lowest:
            best, lowest = counts / size, score
    return best


def stacked_weights(points: Floats, truth: Floats) -> Floats:
    """Regress the truth on the members' points [member, row], with weights that are positive and sum to 1."""
    errors = (points - truth).T.astype(np.float64)
    errors /= np.linalg.norm(errors) / np.sqrt(len(points)) + 1e-12
    # With weights that sum to 1 the blend's error is the blend of the errors; the last row holds that sum.
    system = np.vstack([errors, np.sqrt(_RIDGE) * np.eye(len(points)), np.ones(len(points))])
    weights, _ = nnls(system, np.append(np.zeros(len(system) - 1), 1))
    return weights / weights.sum()
