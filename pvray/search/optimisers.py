"""Ways to propose settings for one family.

An optimiser is a function of its seed and of the attempts so far, and keeps nothing else. So saving it is saving the
attempts, and a trial that was lost, or is still running, cannot leave it waiting.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pvray.arrays import Floats
from pvray.experiment.learning import Method
from pvray.search.space import Choice, Space

_RANDOM_START = 5
_PARTICLES = 6
_INERTIA, _OWN_PULL, _SWARM_PULL = 0.55, 1.4, 1.6
_TOP_SPEED = 0.5


class Attempt(NamedTuple):
    settings: dict[str, Any]
    loss: float | None
    """All at one fidelity. Infinite for a failure, and None while it is unknown."""


Optimiser = Callable[[Space, Sequence[Attempt], int], dict[str, Any]]
"""From the space, the attempts in the order in which they began, and a seed, to the next settings."""


def random_search(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    return space.settings(_random(seed, len(attempts)).random(len(space)))


def gaussian_process(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    """Maximise an upper confidence bound of a Gaussian process, through bayesian-optimization."""
    from bayes_opt import BayesianOptimization, acquisition

    known = [attempt for attempt in attempts if attempt.loss is not None]
    if len(known) < _RANDOM_START:
        return random_search(space, attempts, seed)

    def coordinates(settings: dict[str, Any]) -> dict[str, float]:
        """Options have no order, so each gets an axis of its own."""
        axes: dict[str, float] = {}
        for name, dimension in space.dimensions.items():
            if isinstance(dimension, Choice):
                axes |= {f"{name}={option}": 0.5 * (option == settings[name]) for option in dimension.options}
            else:
                axes[name] = dimension.position(settings[name])
        return axes

    random = _random(seed, len(attempts))
    bound = acquisition.UpperConfidenceBound(kappa=1.0)
    bounds = dict.fromkeys(coordinates(known[0].settings), (0.0, 1.0))
    optimiser = BayesianOptimization(None, bounds, bound, int(random.integers(2**31)), 0, allow_duplicate_points=True)
    optimiser.set_gp_params(alpha=1e-2, n_restarts_optimizer=0)
    # Ranks keep one diverged trial from flattening the rest. A running trial counts as middling, which spreads
    # parallel proposals out.
    merits = iter(-ndtri(rankdata([attempt.loss for attempt in known]) / (len(known) + 1)))
    for attempt in attempts:
        optimiser.register(coordinates(attempt.settings), 0.0 if attempt.loss is None else next(merits))

    # The library would climb between the options; only settings that exist are worth scoring.
    best = space.point(min(known, key=lambda attempt: attempt.loss or 0.0).settings)
    redrawn = random.random((300, len(space))) < 0.2
    near = np.where(redrawn, random.random(redrawn.shape), best + random.normal(0, 0.12, redrawn.shape)).clip(0, 1)
    candidates = [space.settings(point) for point in np.vstack([near, random.random(near.shape)])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimiser._gp.fit(optimiser.space.params, optimiser.space.target)
        points = np.array([optimiser.space.params_to_array(coordinates(settings)) for settings in candidates])
        return candidates[int(np.argmax(bound.base_acq(*optimiser._gp.predict(points, return_std=True))))]


def parzen_trees(space: Space, attempts: Sequence[Attempt], seed: int) -> dict[str, Any]:
    """Ask Optuna's tree-structured Parzen estimator."""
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
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=_RANDOM_START, seed=sampler_seed))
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
    if len(attempts) < _PARTICLES or not known:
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
