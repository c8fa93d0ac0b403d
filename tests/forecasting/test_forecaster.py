import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.routing import adaptation

NOW = "2024-04-08T07:00:00Z"


@pytest.fixture(scope="module")
def forecaster(trained_run):
    return pvray.load(trained_run)


@pytest.fixture(scope="module")
def tables(trained_run):
    table = pd.read_csv(trained_run.parent / "south.csv", index_col="time", parse_dates=True)
    weather = table[["ghi_forecast", "temp_forecast"]].set_axis(["ghi", "temp_air"], axis=1)
    return table[["power_kw", "ghi"]], weather


@pytest.mark.parametrize("model", [None, "lightgbm", "nbeats", "icial", "persistence"])
def test_python_gives_the_backtests_numbers(trained_run, forecaster, tables, model):
    forecast = forecaster.forecast("south", NOW, *tables, model=model)
    backtest = pvray.Run(trained_run).backtest()
    expected = backtest[
        (backtest.plant == "south") & (backtest.model == (model or "router")) & (backtest.issued_at == NOW)
    ]
    frame = forecast.to_frame()
    assert forecast.warnings == ()
    assert frame["forecast_kw"].min() > 0
    pd.testing.assert_frame_equal(frame, expected.set_index("time")[frame.columns], atol=1e-3, check_freq=False)


def test_the_router_adapts_as_far_back_as_the_history_goes_and_says_so(forecaster, tables):
    history, weather = tables
    whole, short = (forecaster.forecast("south", NOW, history[start:], weather) for start in (None, "2024-04-06"))
    assert whole.adaptation_note().startswith("The misses of 7 earlier days moved the forecast by")
    assert short.adaptation.days == 3
    assert forecaster.forecast("south", NOW, *tables, model="lightgbm").adaptation_note() is None


def test_the_route_names_at_most_max_models_whose_weights_sum_to_one(forecaster, tables):
    route = forecaster.forecast("south", NOW, *tables).route
    assert len(route) <= 2
    assert sum(share.weight for share in route) == pytest.approx(1)
    assert all(0 < share.expected_error_kw < 25 for share in route)


def test_missing_inputs_give_a_forecast_and_a_warning_each(forecaster):
    forecast = forecaster.forecast("south", NOW)
    assert [warning.split()[0] for warning in forecast.warnings] == ["history", "weather"]
    assert np.isfinite(forecast.to_frame()).all(axis=None)


@pytest.mark.parametrize(
    ("model", "answerer"), [(None, "-with-gaps"), ("lightgbm", "lightgbm"), ("persistence", "persistence")]
)
def test_the_warning_of_missing_weather_names_who_answered(forecaster, tables, model, answerer):
    (warning,) = forecaster.forecast("south", NOW, tables[0], model=model).warnings
    assert re.search(f"so \\S*{answerer} .*forecasts? those steps", warning)


def test_the_record_is_learned_from_once_however_many_issues_it_has(forecaster, tables, monkeypatch):
    calls, learn = [], adaptation.learn
    monkeypatch.setattr(adaptation, "learn", lambda *arguments: calls.append(1) or learn(*arguments))
    assert forecaster.forecast("south", NOW, *tables).adaptation.days == 7
    assert len(calls) == 1


def test_weather_that_leaves_out_the_history_is_pointed_out(forecaster, tables):
    (warning,) = forecaster.forecast("south", NOW, tables[0], tables[1][NOW:]).warnings
    assert "weather does not cover the history" in warning


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": "soth"}, "Did you mean south"),
        ({"issued_at": "2024-04-08 07:00"}, "has no zone"),
        ({"model": "lightgmb"}, "Did you mean lightgbm"),
        ({"quantiles": [50]}, "from 0.001 to 0.999"),
        ({"history": pd.DataFrame({"power_kw": [1.0]})}, "zone-aware"),
        ({"history": pd.DataFrame({"power": [1.0]}, pd.DatetimeIndex([NOW]))}, "Did you mean power_kw"),
        (
            {"history": pd.DataFrame({"power_kw": [1.0]}, pd.DatetimeIndex(["2024-04-08T06:10Z"]))},
            "not on south's grid",
        ),
        ({"history": pd.DataFrame({"power_kw": [1.0, 2.0]}, pd.DatetimeIndex([NOW, NOW]))}, "more than once"),
        ({"weather": pd.DataFrame({"ghi": [1.0, 2.0]}, pd.DatetimeIndex([NOW, NOW]))}, "more than once"),
        *(
            ({"weather": pd.DataFrame({"ghi": 1.0, "issued_at": run}, pd.DatetimeIndex([NOW]))}, "issued_at: .*zone")
            for run in (pd.Timestamp("2024-04-08 00:00"), "2024-04-08 00:00", pd.NaT, 1712534400)
        ),
    ],
)
def test_a_mistake_is_named(forecaster, change, message):
    with pytest.raises(pvray.UserError, match=message):
        forecaster.forecast(**{"plant": "south", "issued_at": NOW} | change)


def test_forecasting_from_files_needs_no_ray_and_gives_the_same_numbers(trained_run, forecaster, tables, tmp_path):
    script = "import sys; sys.modules['ray'] = None; from pvray.cli.main import main; main()"
    arguments = ["forecast", trained_run, "--plant", "south", "--at", NOW, "--out", tmp_path / "f.parquet"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)
    expected = forecaster.forecast("south", NOW, *tables).to_frame()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "f.parquet").set_index("time"), expected, check_freq=False)
