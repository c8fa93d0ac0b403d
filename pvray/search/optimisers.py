"""Ways to propose settings for one family.

An optimiser is a function of its seed and of the attempts so far, and keeps nothing else. So saving it is saving the
attempts, and a trial that was lost, or is still running, cannot leave it waiting.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from pvray.arrays import Floats
from pvray.experiment.learning import Method
from pvray.search.space import Choice, Space

RANDOM_START = 4
"""How many trials of a family a method needs before it proposes one. The defaults and the portfolio count."""

_PARTICLES = RANDOM_START
_INERTIA, _OWN_PULL, _SWARM_PULL = 0.55, 1.4, 1.6
_TOP_SPEED = 0.5


class Attempt(NamedTuple):
    settings: dict[str, Any]
    loss: float | None
    """All at one fidelity. Infinite for a failure, and None while it is unknown."""


Optimiser = Callable[[Space, Sequence[Attempt], int], dict[str, Any]]
"""From the space, the attempts in the order in which they began, and a seed, to the next settings."""


def can_steer(attempts: Sequence[Attempt]) -> bool:
    """Tell whether there are enough results for a method to go by."""
    return sum(attempt.loss is not None for attempt in attempts) >= RANDOM_START


def random_search(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    return space.settings(space.draw(_random(seed, len(attempts))))


def gaussian_process(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    """Maximise an upper confidence bound of a Gaussian process, through bayesian-optimization."""
    from bayes_opt import TargetSpace, acquisition
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    losses = [attempt.loss for attempt in attempts if attempt.loss is not None]
    if not can_steer(attempts):
        return random_search(space, attempts, seed)

    # The library gives each option of a tuple of texts an axis of its own, so options have no false order.
    bounds = {
        name: tuple(dict.fromkeys(str(axis.position(option)) for option in axis.options))
        if isinstance(axis, Choice)
        else (0.0, 1.0)
        for name, axis in space.dimensions.items()
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it calls such parameters experimental
        seen = TargetSpace(None, bounds, allow_duplicate_points=True)
    widths = [mask.sum() for mask in seen.masks.values()]
    scales = np.repeat([2.0 if width > 1 else 0.5 for width in widths], widths)
    process = GaussianProcessRegressor(kernels.Matern(scales, "fixed", nu=2.5), alpha=0.02)

    def coordinates(attempt: Attempt) -> Floats:
        point = zip(bounds.items(), space.point(attempt.settings).tolist(), strict=True)
        params: dict[str, Any] = {name: type(bound[0])(position) for (name, bound), position in point}
        return seen.params_to_array(params)

    # Ranks keep one diverged trial from flattening the rest.
    points, merits = np.array([coordinates(attempt) for attempt in attempts]), np.zeros(len(attempts))
    known = np.array([attempt.loss is not None for attempt in attempts])
    merits[known] = -scipy.special.ndtri(scipy.stats.rankdata(losses) / (len(losses) + 1))
    if not known.all():
        # A trial without a result counts as a little worse than expected, so that its place is not proposed again.
        mean, spread = process.fit(points[known], merits[known]).predict(points[~known], return_std=True)
        merits[~known] = mean - spread
    for point, merit in zip(points, merits, strict=True):
        seen.register(point, merit)

    random = np.random.RandomState(_random(seed, len(attempts)).integers(2**31))
    bound = acquisition.UpperConfidenceBound(kappa=1.0)
    best = seen.array_to_params(bound.suggest(process, seen, n_random=4000, n_smart=0, random_state=random))
    return space.settings(np.array([float(best[name]) for name in bounds]))


def parzen_trees(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    """Ask Optuna's tree-structured Parzen estimator."""
    if not can_steer(attempts):
        return random_search(space, attempts, seed)

    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

    distributions: dict[str, BaseDistribution] = {
        name: CategoricalDistribution(sorted({dimension.position(option) for option in dimension.options}))
        if isinstance(dimension, Choice)
        else FloatDistribution(0, 1)
        for name, dimension in space.dimensions.items()
    }
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler_seed = int(_random(seed, len(attempts)).integers(2**31))
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=RANDOM_START, seed=sampler_seed))
    for settings, loss in attempts:
        if loss is not None:
            params = dict(zip(distributions, space.point(settings).tolist(), strict=True))
            study.add_trial(optuna.trial.create_trial(params=params, distributions=distributions, value=loss))
    params = study.ask(distributions).params
    return space.settings(np.array([params[name] for name in distributions]))


def particle_swarm(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    """Move the next particle toward its own best and the swarm's (Kennedy and Eberhart, doi:10.1109/ICNN.1995.488968).

    Attempts go to the particles in turn. A particle moves on the best results known so far and waits for none,
    and its velocity is its last step.
    """
    known = [attempt for attempt in attempts if attempt.loss is not None and np.isfinite(attempt.loss)]
    if not can_steer(attempts) or not known:
        return random_search(space, attempts, seed)

    def best(among: Sequence[Attempt]) -> Floats:
        return space.point(min(among, key=lambda attempt: np.inf if attempt.loss is None else attempt.loss).settings)

    random = _random(seed, len(attempts))
    own = attempts[len(attempts) % _PARTICLES :: _PARTICLES]
    here = space.point(own[-1].settings)
    velocity = here - space.point(own[-2].settings) if len(own) > 1 else random.uniform(-0.2, 0.2, len(space))
    pulls = random.random((2, len(space)))
    velocity = (
        _INERTIA * velocity + _OWN_PULL * pulls[0] * (best(own) - here) + _SWARM_PULL * pulls[1] * (best(known) - here)
    )
    # A little noise keeps the leader, which nothing pulls, from trying the same settings again.
    point = here + velocity.clip(-_TOP_SPEED, _TOP_SPEED) + random.normal(0, 0.02, len(space))
    # Options have no order to move along: a particle copies the swarm's, keeps its own best, or draws anew.
    for axis, dimension in enumerate(space.dimensions.values()):
        if isinstance(dimension, Choice):
            point[axis] = random.choice([best(known)[axis], best(own)[axis], random.random()], p=[0.55, 0.25, 0.2])
    return space.settings(point.clip(0, 1))


OPTIMISERS: dict[Method, Optimiser] = {
    "asha": random_search,
    "bayes": gaussian_process,
    "tpe": parzen_trees,
    "pso": particle_swarm,
}


def _random(seed: int, attempt: int) -> np.random.Generator:
    return np.random.default_rng([seed, attempt])
