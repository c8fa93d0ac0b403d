import shutil
from dataclasses import replace

import pandas as pd
import pytest

import pvray
from pvray.bundle.store import Bundle
from pvray.pipeline.executors.choice import in_this_process
from pvray.search.presets import PRESETS
from tests.experiments import write_experiment


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run whose search sampled one plant of two."""
    folder = tmp_path_factory.mktemp("sampled")
    experiment = write_experiment(folder / "old", families=(), search={"families": ["physical"], "trials": 1})
    with pytest.MonkeyPatch.context() as patch, in_this_process():
        patch.setitem(PRESETS, "fast", replace(PRESETS["fast"], plants=1))
        pvray.run(experiment, folder / "run", until="backtest")
        yield folder


def test_a_plant_beyond_the_sample_gets_a_reference_error_from_its_test_period(folder):
    plants = Bundle.open(folder / "run").manifest.plants
    (unsampled,) = (name for name, plant in plants.items() if set(plant.reference_errors) == {"router"})
    metrics = pd.read_parquet(folder / "run" / "backtest.parquet").query("plant == @unsampled and model == 'router'")
    daylight = metrics[metrics["actual_kw"] > 0]
    error = 100 * (daylight["forecast_kw"] - daylight["actual_kw"]).abs().mean() / plants[unsampled].site.capacity_kw
    assert plants[unsampled].reference_errors["router"] == pytest.approx(error, rel=0.25)


def test_the_bundle_follows_data_that_has_moved(folder):
    members = Bundle.open(folder / "run").manifest.members
    shutil.move(folder / "old", folder / "new")
    pvray.run(folder / "new" / "experiment.yaml", folder / "run", until="train")
    manifest = Bundle.open(folder / "run").manifest
    assert manifest.plants["north"].described.files() == (str(folder / "new" / "north.csv"),)
    assert manifest.members == members


def test_the_bundle_remembers_how_a_plants_files_were_written(trained_run):
    conventions = Bundle.open(trained_run).manifest.plants["north"].described.source.conventions
    assert (conventions.time, conventions.unit) == (("time",), "kW")
