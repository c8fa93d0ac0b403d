from dataclasses import replace

import pytest
import torch

from tests.models.plants import LATER, assert_usable, awkward, constant_error, fit, fitted, mean_error


@pytest.mark.parametrize("strategy", ["direct", "recursive"])
def test_each_strategy_learns(strategy):
    model = fitted("lstm", strategy=strategy, stages=2)
    assert mean_error(model.predict(LATER).point) < 0.4 * constant_error()


@pytest.mark.parametrize("strategy", ["direct", "recursive"])
@pytest.mark.parametrize("name", ["nbeats-interpretable", "fno-bilstm-nam", "fsst-lstm", "icial", "tide"])
def test_a_horizon_that_the_stages_do_not_divide_is_covered(name, strategy):
    windows = awkward("minutes without weather")
    assert_usable(fit(name, windows, strategy=strategy, stages=3, max_updates=2).predict(windows), windows)


def test_direct_has_a_network_for_each_stage_and_recursive_has_one():
    direct, recursive = (fitted("lstm", strategy=strategy, stages=2) for strategy in ("direct", "recursive"))
    assert direct.parameters() == 2 * recursive.parameters()


@pytest.mark.parametrize(("strategy", "carried"), [("direct", False), ("recursive", True)])
def test_only_recursive_carries_the_first_stage_into_the_second(strategy, carried):
    model = fitted("lstm", strategy=strategy, stages=2)
    batch = model.batch(LATER)
    other_start = replace(batch, future=torch.cat([-batch.future[:, :2], batch.future[:, 2:]], 1))
    assert torch.equal(model.forecaster(batch)[:, 2:], model.forecaster(other_start)[:, 2:]) != carried
