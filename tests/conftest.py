"""One Ray cluster and one finished run, shared by all tests."""

import os
import sys
from pathlib import Path

import pytest

from pvray.pipeline.cluster import connect, environment, prepare
from tests.experiments import write_experiment

# Before any test module imports Ray or connects to S3, both of which would ask the cloud's metadata address.
os.environ.pop("RAY_ADDRESS", None)
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="test", AWS_SECRET_ACCESS_KEY="test")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # jobs call plain `python`
prepare(None)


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
