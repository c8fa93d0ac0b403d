"""A user's mistake gets one message and exit 2, before Ray starts."""

import json
import subprocess
import sys

import pytest

from pvray.cli.main import main
from pvray.cluster.loopback import free_port
from tests.experiments import write_experiment


@pytest.fixture
def pvray(monkeypatch, capsys):
    def no_cluster(*arguments):
        raise AssertionError("Ray was started")

    def call(*arguments):
        monkeypatch.setattr("pvray.pipeline.executors.choice.quietly_connect", no_cluster)
        monkeypatch.setattr(sys, "argv", ["pvray", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("north.csv", "nord.csv", "nord.csv: no such file"),
        ("horizon:", "horizont:", "Did you mean horizon?"),
        ("- lightgbm", "- lightgmb", "Did you mean lightgbm?"),
        ("rounds:", "round:", "search.settings.lightgbm: round: unknown key. Did you mean rounds?"),
        ("column: power_kw", "column: power", "power_kw"),
        ("ghi: ghi_forecast", "ghi: ghi_forcast", "Did you mean ghi_forecast?"),
        ("2024-04-02", "2024-03-05", "Too little history: 4 days come before the test period"),
        ("horizon: 4h", "horizon: 4 hours", "task.horizon: '4 hours' is not a duration"),
        ("every: 2h", "issue_at: '10:00'", "set either every and horizon, or issue_at and covers"),
        ("horizon: 4h", "horizon: 90min", "not a whole number of north's steps"),
        ("every: 2h\n  horizon: 4h", "every: 1min\n  horizon: 16d", "over the limit of 3,000,000"),
        ("plants:", "plants: [", "not valid YAML"),
    ],
)
def test_a_mistake_in_the_experiment_is_named(pvray, tmp_path, old, new, message):
    file = write_experiment(tmp_path)
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
    code, output = pvray("run", file, "--out", tmp_path / "run")
    assert (code, message in output.err, (tmp_path / "run").exists()) == (2, True, False), output.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--budget", "soon"], "not a duration"),
        (["--search", "grid"], "'asha', 'bayes', 'tpe' or 'pso'"),
        (["--families", "arima"], "no model family"),
    ],
)
def test_a_mistake_in_a_flag_is_named(pvray, tmp_path, flags, message):
    code, output = pvray("run", write_experiment(tmp_path), "--out", tmp_path / "run", *flags)
    assert (code, message in output.err) == (2, True), output.err


def test_another_experiments_run_is_left_untouched(pvray, trained_run, tmp_path):
    before = (trained_run / "run.json").read_bytes()
    code, output = pvray("run", write_experiment(tmp_path, name="other"), "--out", trained_run)
    assert (code, "differs in name" in output.err, "--overwrite" in output.err) == (2, True, True)
    assert (trained_run / "run.json").read_bytes() == before


def test_a_folder_of_other_things_is_never_used_even_with_overwrite(pvray, tmp_path):
    code, output = pvray("run", write_experiment(tmp_path), "--out", tmp_path, "--overwrite")
    assert (code, "is not a run folder" in output.err) == (2, True)


def test_a_cluster_that_is_not_there_is_reported_at_once(tmp_path):
    command = ["run", write_experiment(tmp_path), "--out", tmp_path / "run", "--address", f"127.0.0.1:{free_port()}"]
    done = subprocess.run([sys.executable, "-m", "pvray", *command], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.startswith("Cannot join the Ray cluster")) == (2, True)


def test_forecasting_without_a_run_says_how_to_make_one(pvray, tmp_path):
    code, output = pvray("forecast", tmp_path)
    assert (code, "pvray run" in output.err) == (2, True)


def test_the_families_are_listed_as_json(pvray):
    code, output = pvray("models", "--json")
    assert code == 0
    assert {"persistence", "lightgbm", "icial", "tabpfn"} <= {family["name"] for family in json.loads(output.out)}


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "pvray", "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"ray", "torch", "pandas", "numpy"}
    assert "demo" in done.stdout
