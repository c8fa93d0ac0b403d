"""One Ray cluster, one finished run and a browser, shared by all tests."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from pvray.cluster.launch import connect, environment, prepare
from pvray.pipeline.executors.choice import in_this_process
from tests.experiments import write_experiment
from tests.postgres import running_postgres
from tests.weather.standin import StandIn

# Before any test module imports Ray or connects to S3, both of which would ask the cloud's metadata address.
os.environ.pop("RAY_ADDRESS", None)
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="test", AWS_SECRET_ACCESS_KEY="test")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # jobs call plain `python`
os.environ["PVRAY_OPEN_METEO_URL"] = "none://tests-use-the-open_meteo-fixture"  # no test may reach the real service
os.environ.pop("PVRAY_OPEN_METEO_KEY", None)
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 - or the tests that run beside Ray's would starve its workers
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # a Ray that starts by itself listens on every interface
prepare(None)

_FIXTURES_ON_RAY = {"cluster", "trained_run"}


def pytest_configure(config):
    config.addinivalue_line("markers", "ray: needs a Ray cluster, so `make quick` leaves it out")
    config.addinivalue_line("markers", "slow: takes whole runs or a pretrained model, so `make quick` leaves it out")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes all tests of the shared cluster. The others, and those with a Ray of their own, go by module.

    The groups with Ray start first, so that no worker is left with a long one when the other has finished.
    """
    groups = {}
    for item in items:
        if shares := _FIXTURES_ON_RAY & set(item.fixturenames):
            item.add_marker(pytest.mark.ray)
        groups[item] = "ray" if shares else item.module.__name__
        item.add_marker(pytest.mark.xdist_group(groups[item]))
    with_ray = {group for item, group in groups.items() if item.get_closest_marker("ray")}
    items.sort(key=lambda item: (groups[item] != "ray", groups[item] not in with_ray))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    log = tmp_path_factory.mktemp("ray") / "ray.log"
    with environment({"RAY_OVERRIDE_RESOURCES": '{"CPU": 2}'}), connect(None, log) as connected:
        yield connected


@pytest.fixture(scope="session")
def trained_run(request, tmp_path_factory):
    """A finished run of `north` and `south`. PVRAY_TEST_RUN names a folder in which to keep it between sessions."""
    import pvray

    folder = Path(os.environ.get("PVRAY_TEST_RUN") or tmp_path_factory.mktemp("trained"))
    if not (folder / "run" / "leaderboard.csv").exists():
        request.getfixturevalue("cluster")
        pvray.run(write_experiment(folder, families=("lightgbm", "nbeats", "icial")), folder / "run", until="backtest")
    return folder / "run"


@pytest.fixture
def without_ray():
    with in_this_process():
        yield


@pytest.fixture
def open_meteo(monkeypatch, tmp_path):
    """The weather service's stand-in, and an empty cache."""
    with StandIn() as service:
        monkeypatch.setenv("PVRAY_OPEN_METEO_URL", service.url)
        monkeypatch.setenv("PVRAY_CACHE", str(tmp_path / "cache"))
        yield service


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="module")  # Playwright holds the thread's event loop, which other modules need
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    unwanted = ("background-networking", "component-update", "sync", "quic", "gpu")
    flags = ["--no-first-run", *(f"--disable-{name}" for name in unwanted)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)
