import shutil

import pytest
from typer.testing import CliRunner

from pvray.bundle.run_folder import RunFolder
from pvray.cli.main import app
from pvray.pipeline.finished import finished_stages
from pvray.pipeline.preflight import claim
from tests.experiments import write_experiment


@pytest.fixture
def run(trained_run, tmp_path):
    return shutil.copytree(trained_run, tmp_path / "run")


@pytest.mark.parametrize("command", ["backtest", "report"])
def test_a_later_stage_neither_searches_on_nor_replaces_the_bundle(run, without_ray, tmp_path, command):
    larger = write_experiment(tmp_path, search={"preset": "balanced", "trials": 9})
    shutil.rmtree(run / "cache" / "models")
    before = [(run / name).read_bytes() for name in ("trials.csv", "bundle/manifest.json")]
    result = CliRunner().invoke(app, [command, str(larger), "--out", str(run)], catch_exceptions=False)
    assert [(run / name).read_bytes() for name in ("trials.csv", "bundle/manifest.json")] == before
    assert RunFolder.of(run).record().experiment.search.preset == "fast"
    assert "smart-persistence" in result.output
    assert "router-mean" not in result.output


def test_a_stage_whose_result_is_gone_is_not_finished(run):
    assert finished_stages(RunFolder.of(run)) == ("ingest", "tune", "train", "backtest")
    shutil.rmtree(run / "bundle")
    assert finished_stages(RunFolder.of(run)) == ("ingest", "tune")


def test_overwriting_forgets_the_fits_of_code_that_may_have_changed(run):
    folder = RunFolder.of(run)
    claim(folder, folder.record().experiment, overwrite=True)
    assert not (run / "cache").exists()
    assert finished_stages(folder) == ()
