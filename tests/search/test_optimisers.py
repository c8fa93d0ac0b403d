import math
from typing import Annotated

import numpy as np
import pytest

from pvray.models.settings import Between, OneOf, Settings
from pvray.search.optimisers import OPTIMISERS, Attempt
from pvray.search.space import Space

SMART = ["bayes", "tpe", "pso"]


class Mixed(Settings):
    layers: Annotated[int, Between(1, 12)] = 1
    rate: Annotated[float, Between(1e-5, 1, log=True)] = 0.1
    share: Annotated[float, Between(0, 1)] = 0.5
    kind: Annotated[str | None, OneOf("a", None, "c")] = "a"


SPACE = Space.of(Mixed, {"scope": "plant", "span_days": None})


def loss(layers, rate, share, kind):
    return (
        ((layers - 9) / 4) ** 2
        + ((math.log10(rate) + 3.5) / 1.5) ** 2
        + (3 * (share - 0.3)) ** 2
        + (kind is not None) / 2
    )


def search(method, seed, count=36, judge=loss):
    attempts = []
    for _ in range(count):
        settings = OPTIMISERS[method](SPACE, attempts, seed)
        attempts.append(Attempt(settings, judge(**settings)))
    return attempts


def mean_best(method, judge=loss, seeds=5):
    return np.mean(
        [min(a.loss for a in search(method, seed, judge=judge) if a.loss is not None) for seed in range(seeds)]
    )


@pytest.mark.parametrize("method", SMART)
def test_it_beats_random_search_on_a_mixed_function(method):
    assert mean_best(method) < 0.6 * mean_best("asha")


@pytest.mark.parametrize("method", SMART)
def test_failed_and_unfinished_trials_neither_stall_nor_mislead_it(method):
    def unreliable(layers, rate, share, kind):
        return np.inf if rate > 0.05 else None if layers % 4 == 2 else loss(layers, rate, share, kind)

    seeds = 40 if method == "pso" else 4  # a small swarm varies more, and costs nothing to run
    assert mean_best(method, unreliable, seeds) < mean_best("asha", unreliable, seeds)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_proposals_are_valid_settings_and_follow_the_seed(method):
    attempts = search(method, seed=1, count=9)
    assert attempts == search(method, seed=1, count=9) != search(method, seed=2, count=9)
    assert all(type(Mixed(**a.settings).layers) is type(a.settings["layers"]) for a in attempts)


def test_the_space_reaches_both_ends_and_leaves_out_what_is_fixed():
    assert SPACE.settings(np.zeros(4)) == {"layers": 1, "rate": 1e-5, "share": 0, "kind": "a"}
    assert SPACE.settings(np.ones(4)) == {"layers": 12, "rate": 1, "share": 1, "kind": "c"}
    assert SPACE.settings(np.full(4, 0.4))["rate"] == pytest.approx(1e-3)
