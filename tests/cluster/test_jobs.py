"""The way from a local cluster through the Jobs API to serving, with object storage."""

import os
import re
import shlex
import shutil
import signal
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import httpx
import pandas as pd
import psutil
import pytest
import ray
from ray._private.ray_constants import DASHBOARD_CLIENT_MAX_SIZE, DEFAULT_DASHBOARD_AGENT_LISTEN_PORT

import pvray
from pvray.bundle.store import Bundle
from pvray.cluster.loopback import free_port
from pvray.cluster.submit import pack_job
from pvray.errors import UserError
from pvray.experiment import load_experiment
from tests.experiments import NO_SPECIALISTS, TEST_FROM, write_experiment
from tests.pipeline.commands import start, wait_for

ROOT = Path(__file__).parents[2]
JOBS = ROOT / "jobs"


class Standing(NamedTuple):
    process: psutil.Process
    home: Path
    dashboard: str
    address: str
    env: dict


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    """`pvray cluster` and what it tells its user. The job agent's usual port is taken, as by another cluster."""
    holder = socket.socket()
    with suppress(OSError):
        holder.bind(("127.0.0.1", DEFAULT_DASHBOARD_AGENT_LISTEN_PORT))
        holder.listen()
    home = tmp_path_factory.mktemp("home")
    log = home / "log"
    # Undo what the tests' own process has set, as in a user's shell.
    shell = {"HOME": str(home), "PATH": os.defpath, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    process = start("cluster", log=log, env=shell)
    try:
        wait_for(lambda: "Ctrl-C" in log.read_text(), process, log)
        exports, dashboard, address = re.findall(r"(?:(?<=export ).*|(?<=--address )\S+)", log.read_text())
        env = shell | dict(word.split("=", 1) for word in shlex.split(exports))
        yield Standing(psutil.Process(process.pid), home, dashboard, address, env)
    finally:
        holder.close()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0, log.read_text()


@pytest.mark.ray
def test_a_local_cluster_takes_a_job_that_writes_to_s3_shows_it_and_serves_the_result(standing, bucket, tmp_path):
    experiment, out, log = write_experiment(tmp_path, router=NO_SPECIALISTS), bucket / "run", tmp_path / "log"
    (bucket / "south.csv").write_bytes((tmp_path / "south.csv").read_bytes())
    (tmp_path / "south.csv").unlink()
    experiment.write_text(experiment.read_text().replace("south.csv", f"'{bucket / 'south.csv'}'"))

    def dashboard(path):
        token = {"Authorization": f"Bearer {Path(standing.env['RAY_AUTH_TOKEN_PATH']).read_text()}"}
        return httpx.get(standing.dashboard + path, headers=token, trust_env=False, timeout=60).json()

    assert httpx.get(f"{standing.dashboard}/api/jobs/", trust_env=False).status_code == 401
    submit = ("submit", experiment, "--address", standing.dashboard, "--out", out)
    assert start(*submit, log=log, env=standing.env).wait(600) == 0, log.read_text()
    assert "smart-persistence" in log.read_text()
    assert "The result is in s3://" in log.read_text()
    assert {"report.html", "backtest.parquet", "trials.csv"} <= {file.name for file in out.children()}
    assert "SUCCEEDED" in [job["status"] for job in dashboard("/api/jobs/") if job["submission_id"]]

    port = free_port()
    serve = ("serve", out, "--address", standing.address, "--state", tmp_path / "state")
    server = start(*serve, "--port", port, log=log, env=standing.env)
    try:
        wait_for(lambda: "Ctrl-C" in log.read_text(), server, log)
        assert dashboard("/api/serve/applications/")["applications"]["pvray"]["status"] == "RUNNING"
        assert start(*serve, "--port", free_port(), log=tmp_path / "second", env=standing.env).wait(120) == 2
        assert "serves pvray already" in (tmp_path / "second").read_text()
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as http:
            answer = http.post("/v1/forecast", json=http.get("/v1/plants/south/example").json()).json()
        assert listening_on([psutil.Process(server.pid), *standing.process.children(recursive=True)]) == {"127.0.0.1"}
    finally:
        server.terminate()
    assert server.wait(60) == 0, log.read_text()
    assert not dashboard("/api/serve/applications/")["applications"]
    table = pvray.Run(str(out)).backtest().query("model == 'router' and plant == 'south'")
    assert answer["forecast_kw"] == pytest.approx(list(table.forecast_kw[table.issued_at == answer["issued_at"]]))


def listening_on(processes):
    links = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            links += process.net_connections()
    return {link.laddr.ip.removeprefix("::ffff:") for link in links if link.status == "LISTEN"}


@pytest.mark.ray
def test_a_failed_job_gives_its_exit_status_and_its_default_folder_is_in_the_users_own_home(standing, tmp_path):
    taken = standing.home / "pvray-runs" / "made-up"
    taken.mkdir(parents=True)
    (taken / "notes.txt").touch()
    arguments = ("submit", write_experiment(tmp_path), "--address", standing.dashboard)
    assert start(*arguments, log=tmp_path / "log", env=standing.env).wait(300) == 2
    assert str(taken) in (tmp_path / "log").read_text()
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
