import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.errors import UserError
from tests.serving.roof import command


@pytest.fixture
def edited(trained_run, tmp_path):
    """Makes a copy of the run, whose backtest has been through a function."""

    def copy(edit):
        run = tmp_path / "other"
        shutil.copytree(
            trained_run, run, ignore=shutil.ignore_patterns("cache", "search", "bundle"), dirs_exist_ok=True
        )
        edit(pd.read_parquet(trained_run / "backtest.parquet")).to_parquet(run / "backtest.parquet")
        return run

    return copy


@pytest.fixture
def delivered(trained_run):
    """The run's own forecasts, as a vendor would send them."""
    return pvray.Run(trained_run).backtest().query("model == 'router'")[["plant", "issued_at", "time", "forecast_kw"]]


def test_a_planted_difference_is_found_and_the_scores_are_the_leaderboards(trained_run, edited):
    run = edited(lambda rows: rows.assign(forecast_kw=0.8 * rows["forecast_kw"] + 0.2 * rows["actual_kw"]))
    record = json.loads((run / "run.json").read_text())
    record["experiment"]["search"]["seed"] = 7
    (run / "run.json").write_text(json.dumps(record))

    first, second = json.loads(command("compare", trained_run, run, "--json").stdout)["runs"]
    board = pvray.Run(trained_run).leaderboard().set_index("model").loc["router"]
    assert [first["nmae"], first["nrmse"]] == pytest.approx([board["nmae"], board["nrmse"]], rel=1e-3)
    low, high = second["nmae_interval"]
    assert low < second["nmae_difference"] == pytest.approx(-0.2 * first["nmae"], rel=1e-3)
    assert second["nmae_difference"] < high < 0
    assert second["differs"] == {"search.seed": [0, 7]}
    assert f"{run}: better" in command("compare", trained_run, run).stdout


def test_noise_alone_is_called_level(trained_run, edited):
    noise = np.random.default_rng(0).normal
    run = edited(lambda rows: rows.assign(forecast_kw=rows["forecast_kw"] * noise(1, 0.01, len(rows))))
    assert pvray.compare(trained_run, run)["runs"][1]["verdict"] == "level"


@pytest.mark.parametrize(
    ("cause", "columns", "shift"),
    [("share no days", ["issued_at", "time"], "99D"), ("other times", ["issued_at"], "1h")],
)
def test_runs_without_a_common_target_are_refused_with_the_reason(trained_run, edited, cause, columns, shift):
    run = edited(lambda rows: rows.assign(**{name: rows[name] + pd.Timedelta(shift) for name in columns}))
    with pytest.raises(UserError, match=cause):
        pvray.compare(trained_run, run)


def test_a_vendors_file_with_gaps_in_another_zone_is_scored_on_the_same_targets(trained_run, delivered, tmp_path):
    later = delivered.assign(
        issued_at=delivered["issued_at"] + pd.Timedelta("1min"), forecast_kw=lambda rows: 0.5 * rows["forecast_kw"]
    )
    table = pd.concat([delivered, later]).assign(time=lambda rows: rows["time"].dt.tz_convert("Asia/Kolkata"))
    table[table["time"].dt.day != 3].to_csv(file := tmp_path / "vendor.csv", index=False)
    result = pvray.compare(trained_run, against=file)
    assert result["runs"][1]["nmae_difference"] == pytest.approx(0, abs=1e-4)
    assert "2024-04-03" not in result["days"]
    assert "left out for all" in result["warnings"][0]


@pytest.mark.parametrize(
    ("cause", "edit"),
    [
        ("times the measured energy", lambda rows: rows.assign(forecast_kw=rows["forecast_kw"] / 1000)),
        ("far better 2 h earlier", lambda rows: rows.assign(time=rows["time"] + pd.Timedelta("2h"))),
        ("not a time with a zone", lambda rows: rows.assign(time=rows["time"].dt.tz_localize(None))),
        ("is there twice", lambda rows: rows.drop(columns="issued_at")),
        ("steps of 120 min", lambda rows: rows[rows["time"].dt.hour % 2 == 0]),
        ("none of the runs' plants", lambda rows: rows.assign(plant="barn")),
        ("out in time", lambda rows: rows.assign(issued_at=rows["issued_at"] + pd.Timedelta("1D"))),
    ],
)
def test_a_vendors_file_that_cannot_be_right_is_refused_with_the_cause(trained_run, delivered, tmp_path, cause, edit):
    edit(delivered).to_csv(file := tmp_path / "vendor.csv", index=False)
    with pytest.raises(UserError, match=cause):
        pvray.compare(trained_run, against=file)
