"""What a live service for one roof takes of a small machine: python -m benchmarks.home_server [--kill]

It serves the default families against the tests' stand-in for Open-Meteo, without the dashboard. Memory is the
proportional set size of all its processes. `--kill` instead ends each of Ray's own processes in turn with SIGKILL.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import psutil

import pvray
from pvray.cluster.loopback import free_port
from pvray.pipeline.executors.choice import in_this_process
from tests.synthetic import make_site
from tests.weather.standin import StandIn, true_table

SITE = make_site(step="15min", interval_label="ending", latitude=28.0)
NOW = pd.Timestamp.now("UTC")
TRUTH = true_table(SITE, NOW.floor("D").tz_localize(None) - pd.Timedelta("50D"), 52)[:NOW]
IDLE_SECONDS = 90


def train(folder: Path) -> None:
    TRUTH.to_csv(folder / "roof.csv")
    plant = SITE.model_dump(include={"id", "capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"})
    experiment = {
        "plants": [plant | {"path": str(folder / "roof.csv")}],
        "source": {"interval_label": "ending", "weather": [{"provider": "open-meteo"}]},
        "task": {"every": "1h", "horizon": "24h"},
        "search": {"families": ["lightgbm", "catboost", "extra-trees", "mlp", "nbeats", "physical"], "trials": 6},
    }
    with in_this_process():
        pvray.run(experiment, folder / "run", until="train", preset="fast")


@contextmanager
def server(folder: Path, *flags: str) -> Iterator[tuple[psutil.Popen, str]]:
    port = free_port()
    command = [sys.executable, "-m", "pvray", "serve", str(folder / "run"), "--live", "--no-dashboard", *flags]
    with psutil.Popen([*command, "--port", str(port)], stdout=subprocess.PIPE, text=True) as process:
        assert any("Ctrl-C" in line for line in process.stdout)
        try:
            yield process, f"http://127.0.0.1:{port}"
        finally:
            with suppress(psutil.NoSuchProcess):
                process.terminate()


def family(process: psutil.Process) -> list[psutil.Process]:
    return [process, *process.children(recursive=True)]


def each(process: psutil.Process, measure) -> dict[str, float]:
    values: dict[str, float] = {}
    for member in family(process):
        with suppress(psutil.Error):
            words = [word for word in member.cmdline() if "/" in word or "::" in word or word == "pvray"][:2]
            values[f"{member.pid} {' '.join(Path(word).name for word in words)[:60]}"] = measure(member)
    return values


def megabytes(member: psutil.Process) -> float:
    return member.memory_full_info().pss / 1e6


def log_bytes(process: psutil.Process) -> int:
    words = [word for member in family(process) for word in member.cmdline()]
    folder = Path(next(word for word in words if word.startswith("--log_dir=")).partition("=")[2])
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def idle(folder: Path) -> None:
    with server(folder) as (process, url):
        while httpx.get(f"{url}/v1/plants/roof/forecast", timeout=60).status_code != 200:
            time.sleep(2)
        time.sleep(10)
        before, logged = each(process, lambda member: sum(member.cpu_times()[:2])), log_bytes(process)
        time.sleep(IDLE_SECONDS)
        after, memory = each(process, lambda member: sum(member.cpu_times()[:2])), each(process, megabytes)
        cpu = {name: 100 * (after[name] - before.get(name, 0)) / IDLE_SECONDS for name in after}
        for name in memory:
            print(f"  {memory[name]:6.0f} MB {cpu.get(name, 0):5.1f}%  {name}")
        growth = (log_bytes(process) - logged) / IDLE_SECONDS * 86400 / 1e6
        print(f"Idle: {sum(memory.values()):.0f} MB, {sum(cpu.values()):.1f}% of a core, logs {growth:.1f} MB a day")


def retraining(folder: Path) -> None:
    with server(folder, "--retrain", "1s", "--state", str(folder / "state")) as (process, url):
        peak, result = 0.0, "waiting"
        while result in ("waiting", "running", "skipped"):
            time.sleep(2)
            peak = max(peak, sum(each(process, megabytes).values()))
            result = (httpx.get(f"{url}/v1/status", timeout=60).json()["runs"][0]["retraining"] or {}).get(
                "result", result
            )
        print(f"Retraining, {result}: at most {peak:.0f} MB")


def killing(folder: Path) -> None:
    for victim in ("raylet", "gcs_server", "ProxyActor"):
        with server(folder) as (process, url):
            members = family(process)
            next(member for member in members if victim in member.cmdline()[0]).kill()
            started, outcome = time.monotonic(), None
            while outcome is None and time.monotonic() < started + 180:
                time.sleep(2)
                with suppress(httpx.HTTPError):
                    answers = httpx.get(f"{url}/v1/plants").is_success and time.monotonic() > started + 20
                    outcome = "answers again" if answers and victim == "ProxyActor" else None
                if process.poll() is not None:
                    outcome = f"ended with {process.returncode}"
            seconds = time.monotonic() - started
            if process.poll() is not None:
                alive = psutil.wait_procs(members, timeout=10)[1]
                outcome += f", {sum(each.status() != psutil.STATUS_ZOMBIE for each in alive)} orphans"
            print(f"{victim}: {outcome} after {seconds:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kill", action="store_true")
    parser.add_argument("--idle-only", action="store_true")
    parser.add_argument("--folder", type=Path, help="keeps the trained run for another time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, StandIn() as service:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        os.environ.update(PVRAY_OPEN_METEO_URL=service.url, PVRAY_CACHE=str(Path(scratch, "cache")))
        if not (folder / "run" / "bundle").exists():
            train(folder)
        for measure in [killing] if arguments.kill else [idle] if arguments.idle_only else [idle, retraining]:
            measure(folder)


if __name__ == "__main__":
    main()
