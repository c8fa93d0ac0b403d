import ipaddress
import os
import signal
from contextlib import suppress

import pandas as pd
import psutil
import pytest
import ray

from tests.experiments import NO_SPECIALISTS, write_experiment
from tests.pipeline.commands import start, wait_for


def test_a_driver_killed_in_each_stage_resumes_and_repeats_no_finished_trial(cluster, tmp_path):
    out, log = tmp_path / "run", tmp_path / "log"
    experiment = write_experiment(tmp_path, search={"trials": 12}, router=NO_SPECIALISTS)
    arguments = ("run", experiment, "--out", out, "--address", ray.get_runtime_context().gcs_address)
    env = {"RAY_AUTH_TOKEN_PATH": str(cluster.token_file)}
    finished = {}
    for stage, sign in (
        ("Ingest", "plants/*.json"),
        ("Search", "search/*/trials/*.json"),
        ("Train", "cache/models/*.json"),
        ("Backtest", "cache/backtest/*/*/forecasts.parquet"),
    ):
        driver = start(*arguments, log=log, env=env)
        try:
            wait_for(lambda: any(out.glob(sign)), driver, log)  # noqa: B023 - called at once
        finally:
            driver.kill()
            driver.wait()
        assert f"{stage}: done" not in log.read_text()
        finished |= {
            file: file.stat().st_mtime_ns for file in out.glob("search/*/trials/*.json") if file not in finished
        }

    assert start(*arguments, log=log, env=env).wait(400) == 0, log.read_text()
    assert {file: file.stat().st_mtime_ns for file in out.glob("search/*/trials/*.json")} == finished
    trials = pd.read_csv(out / "trials.csv")
    assert (len(trials), trials.filter(like="settings.").duplicated().sum()) == (12, 0)
    assert f"pvray serve {out}" in log.read_text()


@pytest.mark.ray
def test_the_embedded_cluster_stays_on_loopback_and_ends_with_ctrl_c(tmp_path):
    out, log = tmp_path / "run", tmp_path / "log"
    experiment = write_experiment(tmp_path, search={"trials": 500})
    (tmp_path / "home").mkdir()
    # Every Python process of the cluster notes the hosts that it looks up or connects to.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\n"
        "def note(event, args):\n"
        "    host = args[0] if event == 'socket.getaddrinfo' else args[1][0] if event == 'socket.connect' else None\n"
        "    if host and not str(host).startswith('/'):\n"
        f"        print(host, file=open({str(tmp_path / 'hosts')!r}, 'a'), flush=True)\n"
        "sys.addaudithook(note)\n"
    )
    # Undo what the tests' own process has set, as in a user's shell.
    env = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    driver = start("run", experiment, "--out", out, log=log, env=env)
    try:
        wait_for(lambda: any(out.glob("search/*/trials/*.json")), driver, log)
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        addresses = set()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                addresses |= {end.ip for link in process.net_connections() for end in (link.laddr, link.raddr) if end}
    finally:
        os.killpg(driver.pid, signal.SIGINT)

    assert driver.wait(60) == 130, log.read_text()
    assert len(family) > 5
    assert not [process for process in family if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
    hosts = (addresses | set((tmp_path / "hosts").read_text().split())) - {"localhost"}
    assert hosts
    assert all(ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback for host in hosts), hosts
    assert "Ray dashboard: http://127.0.0.1:" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert not list((tmp_path / "home").glob("*ray*"))
