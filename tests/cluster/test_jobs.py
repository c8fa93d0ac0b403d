"""The Jobs API, with object storage."""

import shutil
from pathlib import Path

import httpx
import pandas as pd
import pytest
import ray
from ray._private.ray_constants import DASHBOARD_CLIENT_MAX_SIZE

import pvray
from pvray.bundle.store import Bundle
from pvray.cluster.submit import pack_job
from pvray.errors import UserError
from pvray.experiment import load_experiment
from tests.experiments import TEST_FROM, write_experiment
from tests.pipeline.commands import start
from tests.serving.support import local_client, make_app

ROOT = Path(__file__).parents[2]
JOBS = ROOT / "jobs"


def test_a_job_with_a_token_reads_sent_and_stored_data_and_writes_to_s3(cluster, bucket, tmp_path):
    experiment, out, url = write_experiment(tmp_path), bucket / "run", f"http://{cluster.dashboard}"
    (bucket / "south.csv").write_bytes((tmp_path / "south.csv").read_bytes())
    (tmp_path / "south.csv").unlink()
    experiment.write_text(experiment.read_text().replace("south.csv", f"'{bucket / 'south.csv'}'"))
    assert httpx.get(f"{url}/api/jobs/", trust_env=False).status_code == 401

    env = {"RAY_AUTH_TOKEN_PATH": str(cluster.token_file)}
    log = tmp_path / "log"
    assert start("submit", experiment, "--address", url, "--out", out, log=log, env=env).wait(600) == 0, log.read_text()
    assert "smart-persistence" in log.read_text()
    assert "The result is in s3://" in log.read_text()
    assert {"report.html", "backtest.parquet", "trials.csv"} <= {file.name for file in out.children()}

    with local_client(make_app(str(out), state=tmp_path / "state")) as http:
        answer = http.post("/v1/forecast", json=http.get("/v1/plants/south/example").json()).json()
    table = pvray.Run(str(out)).backtest().query("model == 'router' and plant == 'south'")
    assert answer["forecast_kw"] == pytest.approx(list(table.forecast_kw[table.issued_at == answer["issued_at"]]))


def test_a_failed_job_gives_its_exit_status(cluster, tmp_path):
    env = {"RAY_AUTH_TOKEN_PATH": str(cluster.token_file)}
    arguments = ("submit", write_experiment(tmp_path), "--address", f"http://{cluster.dashboard}", "--out", tmp_path)
    assert start(*arguments, log=tmp_path / "log", env=env).wait(300) == 2
    assert "is not a run folder" in (tmp_path / "log").read_text()


def test_the_retraining_job_refits_on_everything_and_leaves_the_tested_bundle(cluster, trained_run, tmp_path):
    log, out = tmp_path / "log", tmp_path / "july"
    shutil.copytree(trained_run, out / "run")  # so that only the refit is left to do
    env = {"RAY_ADDRESS": ray.get_runtime_context().gcs_address, "RAY_AUTH_TOKEN_PATH": str(cluster.token_file)}
    arguments = (trained_run.parent / "experiment.yaml", out, "--previous", trained_run.parent)
    assert start(*arguments, log=log, env=env, program=[JOBS / "retrain.py"]).wait(600) == 0, log.read_text()
    assert f"Bundle {pvray.load(out / 'deploy').version} is in" in log.read_text()
    assert Bundle.open(out / "run").manifest.trained_until == pd.Timestamp(TEST_FROM)
    assert Bundle.open(out / "deploy").manifest.trained_until == pd.Timestamp("2024-04-14T00:00Z")


@pytest.mark.parametrize(("script", "out"), [("run.py", ["--out", "out"]), ("retrain.py", ["out"])])
def test_a_job_script_names_a_missing_experiment_and_fails(script, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert start("absent.yaml", *out, log=tmp_path / "log", program=[JOBS / script]).wait(120) == 2
    assert "absent.yaml" in (tmp_path / "log").read_text()


def test_a_job_is_refused_before_its_upload_would_be(tmp_path):
    experiment = load_experiment(write_experiment(tmp_path))
    with (tmp_path / "north.csv").open("ab") as file:
        file.truncate(DASHBOARD_CLIENT_MAX_SIZE - 2**19)  # the data alone would fit, but not with pvray's code
    (tmp_path / "south.csv").write_text("time,kW")
    with pytest.raises(UserError, match="over 100 MiB"):
        pack_job(experiment, tmp_path / "job")


@pytest.mark.parametrize("name", ["day-ahead", "intraday"])
def test_the_example_experiments_load(name):
    assert len(load_experiment(JOBS / "experiments" / f"{name}.yaml").plants) == 2


def test_the_bundle_of_a_job_names_the_files_that_were_sent_and_not_their_copies(without_ray, tmp_path):
    experiment = write_experiment(tmp_path, families=(), search={"families": ["physical"], "trials": 1})
    pack_job(load_experiment(experiment), tmp_path / "job")
    run = pvray.run(tmp_path / "job" / "experiment.yaml", tmp_path / "run", until="train")
    assert Bundle.open(run.path).manifest.plants["north"].described.path == str(tmp_path / "north.csv")
