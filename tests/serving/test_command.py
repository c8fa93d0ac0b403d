"""`pvray serve` as a process, with a cluster of its own."""

import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import psutil
import pytest

import pvray
from pvray.cluster.loopback import free_port
from pvray.serving.http.guard import is_loopback
from tests.serving.roof import SITE
from tests.serving.support import hourly, stored, trees_only, variant, wait_until
from tests.weather.standin import true_table

KEY = "a-key-that-no-log-may-show"


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def ray_logs(family):
    words = [word for process in filter(alive, family) for word in process.cmdline()]
    return Path(next(word for word in words if word.startswith("--log_dir=")).partition("=")[2])


@contextmanager
def server(run, port, *flags):
    """Yield the command's process, and all those that it has started."""
    command = [sys.executable, "-m", "pvray", "serve", str(run), "--port", str(port), *flags]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        family = [process]
        try:
            assert any("Ctrl-C" in line for line in process.stdout)
            family += process.children(recursive=True)
            yield process, family
        finally:
            kill(family)


def test_acknowledged_observations_outlive_kill_9_and_a_plain_kill_leaves_nothing(trained_run, tmp_path, monkeypatch):
    run, port, acknowledged = variant(trained_run, tmp_path / "run", trees_only), free_port(), []
    url = f"http://127.0.0.1:{port}"

    def keep_posting():
        with pvray.Client(url) as client, suppress(httpx.HTTPError):
            for number in range(5000):
                client.observe("south", hourly(number))
                acknowledged.append(number)

    monkeypatch.setenv("PVRAY_API_KEY", KEY)
    with server(run, port) as (_, family), ThreadPoolExecutor(1) as pool:
        assert httpx.get(f"{url}/v1/plants").status_code == 401
        pool.submit(keep_posting)
        wait_until(lambda: len(acknowledged) >= 30)
        kill(family[:1])
        wait_until(lambda: not any(map(alive, family)), 20)
    assert KEY not in (run / "serving" / "ray.log").read_text()

    monkeypatch.delenv("PVRAY_API_KEY")
    with server(run, port) as (process, family):
        assert stored(url)[: len(acknowledged)] == acknowledged
        sockets = [socket for member in filter(alive, family) for socket in member.net_connections()]
        assert {is_loopback(socket.laddr.ip) for socket in sockets if socket.status == "LISTEN"} == {True}
        logs = ray_logs(family)
        process.terminate()
        assert process.wait(60) == 0
        assert not logs.exists()
        wait_until(lambda: not any(map(alive, family)), 10)


@pytest.mark.ray
def test_a_live_server_has_tomorrow_in_every_form_without_a_post_and_logs_no_key(roof, monkeypatch):
    now, port, outbox = pd.Timestamp.now("UTC"), free_port(), roof.scratch / "out"
    true_table(SITE, now.floor("D").tz_localize(None) - pd.Timedelta("14D"), 15)[:now].to_csv(roof.export)
    monkeypatch.setenv("PVRAY_API_KEY", KEY)
    flags = ["--live", "--outbox", str(outbox), "--state", str(roof.scratch)]
    with (
        server(roof.run, port, *flags) as (_, family),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as http,
    ):
        wait_until((outbox / "roof" / "latest.csv").exists)
        assert http.get("/solcast/rooftop_sites/roof/forecasts", params={"api_key": KEY}).json()["forecasts"]
        forms = {
            form: http.get("/v1/plants/roof/forecast", params={"format": form}, auth=("", KEY)).raise_for_status()
            for form in ("csv", "evcc", "emhass", "home-assistant", "bid")
        }
        assert http.get("/v1/status", auth=("", KEY)).json()["ok"]
        logs = ray_logs(family)

        def logged():
            files = [roof.scratch / "run" / "ray.log", *logs.rglob("*")]
            return b"".join(file.read_bytes() for file in files if file.is_file())

        post = {"plant": "roof", "history": {"time": [now.floor("h").isoformat()], "power_kw": [1e5]}}
        http.post("/v1/observations", json=post, auth=("", KEY))
        assert "Impossible power is set aside" in (roof.scratch / "run" / "ray.log").read_text()
        wait_until(lambda: b"/solcast/rooftop_sites" in logged())
        assert KEY.encode() not in logged()
    assert forms["csv"].text == (outbox / "roof" / "latest.csv").read_text()
    bid = pd.read_csv(io.StringIO(forms["bid"].text))["energy_mwh"].sum()
    assert 0 < forms["home-assistant"].json()["energy_tomorrow_kwh"] == pytest.approx(1000 * bid, rel=1e-3)
