"""The stated capacity divides the scores, and moves no forecast."""

import numpy as np
import pandas as pd
import pytest
import yaml

import pvray
from pvray.bundle.run_folder import RunFolder
from tests.experiments import TEST_FROM, write_experiment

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
    np.testing.assert_allclose(doubled.forecast_kw["router-shrunk"], right.forecast_kw["router-shrunk"], atol=0.05)
    # That can tip a close pick, which moves single forecasts but not the error.
    error_right, error_doubled = ((t.forecast_kw - t.actual_kw)["router"].abs().mean() for t in (right, doubled))
    assert error_doubled == pytest.approx(error_right, rel=0.01)


def test_a_plant_that_starts_too_late_to_show_its_size_gets_the_fleets_share_once(tmp_path, without_ray):
    experiment, folder = write_experiment(tmp_path), RunFolder.of(tmp_path / "run")
    table = pd.read_csv(tmp_path / "south.csv", index_col="time", parse_dates=True)
    table[pd.Timestamp(TEST_FROM) :].to_csv(tmp_path / "south.csv")
    written = []
    for _ in range(2):
        pvray.run(experiment, tmp_path / "run", until="ingest")
        written.append(next(tmp_path.glob("run/data/*south/*")).stat().st_mtime_ns)
    north, south = (folder.ingested(plant).site for plant in ("north", "south"))
    assert south.effective_kw / south.capacity_kw == pytest.approx(north.effective_kw / north.capacity_kw)
    assert written[0] == written[1]
