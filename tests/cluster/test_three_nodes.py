import json
import re

import pandas as pd
import pytest
import torch

from pvray.bundle.store import Bundle
from tests.cluster import three_nodes
from tests.experiments import NO_SPECIALISTS, write_experiment
from tests.pipeline.commands import start

TRIALS = 8


pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nodes")
    search = {"trials": TRIALS, "method": "tpe", "preset": "balanced"}
    keys = {"search": search, "training": {"folds": 2, "replicas": 2}, "router": NO_SPECIALISTS}
    experiment = write_experiment(folder, ("lightgbm", "nbeats"), **keys)
    quick_to_notice = {"RAY_health_check_period_ms": "500", "RAY_health_check_initial_delay_ms": "0"}
    process = start(experiment, folder / "run", log=folder / "log", env=quick_to_notice, program=[three_nodes.__file__])
    try:
        assert process.wait(900) == 0, (folder / "log").read_text()
    finally:
        process.kill()
    return folder


def test_trials_run_on_both_workers_and_only_networks_get_a_gpu(folder):
    trials = pd.read_csv(folder / "run" / "trials.csv", dtype={"node": str}).query("status != 'failed'")
    assert set(trials.node) == set(json.loads((folder / "nodes.json").read_text()))
    assert trials.gpus[trials.family == "lightgbm"].isna().all()
    assert {0} <= set(trials.gpus[trials.family == "nbeats"]) <= {0, 1}


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that are only logical")
def test_gpus_that_torch_cannot_use_are_warned_of_once_with_the_reason(folder):
    (warning,) = (folder / "warnings").read_text().splitlines()
    assert re.fullmatch(r"The GPUs of \S+, \S+ go unused: torch .*CUDA.*", warning)


def test_the_run_finishes_after_a_worker_is_killed_mid_search(folder):
    assert sorted(json.loads((folder / "nodes.json").read_text()).values()) == [False, True]
    assert int((folder / "trials-at-kill").read_text()) < TRIALS == len(pd.read_csv(folder / "run" / "trials.csv"))
    assert {"router", "lightgbm", "nbeats"} <= set(pd.read_csv(folder / "run" / "leaderboard.csv").model)


def test_two_replicas_fit_the_pooled_network_and_end_with_equal_weights(folder):
    """A model is stored with two replicas only after their weights have been compared."""
    assert Bundle.open(folder / "run").manifest.members["nbeats"].fleet.replicas == 2
    board = pd.read_csv(folder / "run" / "leaderboard.csv", index_col="model")
    assert board.nrmse["nbeats"] < board.nrmse["persistence"]
    assert any((folder / "run").glob("cache/train/pooled-*/checkpoint*/*"))
