"""The search stage: what it keeps, what it shows, and what it logs."""

import socket
from dataclasses import replace

import pytest

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.cli.terminal import Terminal
from pvray.experiment import load_experiment
from pvray.models import registry
from pvray.pipeline.run import run_stages
from pvray.report.blocks import Chart, Details
from pvray.report.results import Results
from pvray.report.sections.search import search
from pvray.search import presets
from tests.experiments import SITES, write_experiment
from tests.models.tiny import TINY

DAY_AHEAD = {"issue_at": "10:00", "covers": "next_day", "test_from": "2024-04-07T00:00:00Z"}


def shown(experiment, out, capsys, **options):
    with Terminal() as terminal:
        run_stages(load_experiment(experiment), RunFolder.of(out), "backtest", None, False, terminal, **options)
    return capsys.readouterr().out


def test_a_budget_that_allows_no_trial_keeps_every_named_family_that_can_be_fitted(without_ray, tmp_path, capsys):
    families = {"lightgbm": TINY["lightgbm"], "svr": TINY["svr"], "tabpfn": {}}
    search_ = {"families": list(families), "settings": families, "budget": "1s", "trials": None}
    file = write_experiment(tmp_path, sites=SITES[:1], search=search_, task=DAY_AHEAD)
    text = shown(file, tmp_path / "run", capsys)
    assert "Fitted without a trial: lightgbm, svr, tabpfn." in text
    assert "tabpfn failed in training and is left out" in text
    assert {"lightgbm", "svr"} <= set(Bundle.open(tmp_path / "run").router.plan.members)
    assert "no trial" in search(Results(RunFolder.of(tmp_path / "run"))).blocks[0].text


def test_a_family_earns_its_place_in_plain_sight_and_in_mlflow(without_ray, tmp_path, capsys, monkeypatch):
    # A single tree with two leaves is a team that anything improves.
    settings = {"lightgbm": {"rounds": 1, "leaves": 2}, "svr": TINY["svr"]}
    monkeypatch.setitem(presets.PRESETS, "fast", replace(presets.PRESETS["fast"], families=("lightgbm",), newcomers=1))
    monkeypatch.setattr(presets, "family_names", lambda: ["lightgbm", "svr", "broken", registry.BASELINES[0]])
    monkeypatch.setattr("pvray.search.tryouts._FIT_TIME_SHARE", float("inf"))
    monkeypatch.setattr("pvray.pipeline.fitting.unsearched.SHORT_HISTORY_DAYS", 0)
    monkeypatch.chdir(tmp_path)
    search_ = {"families": None, "settings": settings, "trials": 4}
    file = write_experiment(tmp_path, sites=SITES[:1], search=search_, task=DAY_AHEAD)
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    text = shown(file, "run", capsys, mlflow=uri)

    trials = pvray.Run("run").trials().set_index("trial")
    assert list(trials["origin"]) == ["defaults", "tryout", "inputs", "portfolio"]
    assert "svr" in Bundle.open("run").router.plan.members
    assert f"Search: lightgbm, 1 trial, best loss {trials['score'].iloc[0]:.3f} on 1 fold (trial 1, about " in text
    assert f"on 1 fold, joins, team +{trials['team_gain']['svr-001']:.1f}%" in text
    blocks = search(Results(RunFolder.of("run"))).blocks
    titles = [block.title for block in blocks if isinstance(block, Chart)]
    assert titles == ["Progress", "Loss against cost", "What other settings did"]
    assert [block.summary for block in blocks if isinstance(block, Details)] == [
        "Tryouts of 1 further family: svr joined"
    ]

    pvray.run(file, "run", until="tune", mlflow=uri)  # which must log nothing twice
    import mlflow  # only now, since it is pvray that switches its telemetry off

    assert mlflow.telemetry.utils.MLFLOW_DISABLE_TELEMETRY.get()
    client = mlflow.MlflowClient(uri)
    found = client.search_runs([client.get_experiment_by_name("made-up").experiment_id])
    assert sorted(run.info.run_name for run in found) == sorted(["run", *trials.index])
    runs = {run.info.run_name: run for run in found}
    parent, child = runs["run"], runs["svr-001"]
    assert (parent.info.status, parent.data.params["search.trials"]) == ("FINISHED", "4")
    assert parent.data.metrics["nmae"] == pvray.Run("run").leaderboard().set_index("model")["nmae"]["router"]
    assert (child.data.tags["mlflow.parentRunId"], child.data.params["family"]) == (parent.info.run_id, "svr")
    losses = [point.value for point in client.get_metric_history(child.info.run_id, "loss")]
    assert losses == list(trials.loc["svr-001", ["probe_score", "score"]])


def test_an_mlflow_server_that_is_not_there_is_refused_before_the_run_begins(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        uri = f"http://me:secret@127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(pvray.UserError, match="Give a server that is running") as refusal:
            pvray.run(write_experiment(tmp_path, sites=SITES[:1]), tmp_path / "run", mlflow=uri)
    assert "secret" not in str(refusal.value)
    assert not (tmp_path / "run").exists()
