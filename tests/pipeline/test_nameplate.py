"""The stated capacity divides the scores, and moves no forecast."""

import numpy as np
import pytest
import yaml

import pvray
from tests.experiments import write_experiment

pytestmark = pytest.mark.slow


def backtest_of(folder, factor):
    experiment = write_experiment(folder, families=("lightgbm", "nbeats"))
    content = yaml.safe_load(experiment.read_text())
    content["plants"][0]["capacity_kw"] *= factor
    experiment.write_text(yaml.safe_dump(content))
    table = pvray.run(experiment, folder / "run", until="backtest").backtest()
    return table.query("plant == 'north'").set_index("model")


def test_doubling_a_stated_capacity_moves_no_forecast(tmp_path, without_ray):
    right, doubled = backtest_of(tmp_path / "right", 1), backtest_of(tmp_path / "doubled", 2)
    for member in ("lightgbm", "nbeats", "physical"):
        np.testing.assert_allclose(doubled.forecast_kw[member], right.forecast_kw[member], atol=1e-3)
    # The router weighs each plant's errors by its capacity, as the scores do.
    np.testing.assert_allclose(doubled.forecast_kw["router"], right.forecast_kw["router"], atol=0.05)
