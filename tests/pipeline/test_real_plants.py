"""One run with all that real plants bring, and the same run with another future."""

import json
import subprocess
import sys
from io import StringIO

import numpy as np
import pandas as pd
import pytest
import yaml

import pvray
from pvray.bundle.store import Bundle
from pvray.forecasting.forecaster import answer_alone
from pvray.forecasting.from_files import request_from_files
from pvray.pipeline.executors.choice import in_this_process
from tests.experiments import write_experiment
from tests.synthetic import make_site, make_table

pytestmark = pytest.mark.slow

SITES = (make_site("grown", latitude=36.0), make_site("capped", latitude=35.0), make_site("failing", latitude=34.0))
GROWTH, TURN, LATENCY = pd.Timestamp("2024-04-18T00:00Z"), pd.Timestamp("2024-04-21T11:00Z"), pd.Timedelta("2h")
KEY = ["plant", "model", "issued_at", "time"]


def run_of(folder, other_future):
    experiment = write_experiment(folder, sites=SITES)
    for seed, site in enumerate(SITES):
        table = make_table(site, days=70, seed=seed + 1)
        if site.id == "grown":
            table.loc[GROWTH:, "power_kw"] *= 1.7
        elif site.id == "capped":
            table["power_kw"] = table["power_kw"].clip(upper=3.3)
        else:  # every other hour, which is no change of size
            table.loc[(table.index >= "2024-05-01") & (table.index.hour % 2 == 0), "power_kw"] *= 0.1
        runs = pd.concat(
            pd.DataFrame(
                {
                    "issued": table.index.floor("D") - pd.Timedelta(days=age),
                    "ghi": table["ghi_forecast"] * (1 - age / 50),
                }
            )
            for age in range(4)
        )
        if other_future:
            table.loc[table.index + LATENCY > TURN, ["power_kw", "ghi"]] *= 0.55
            runs.loc[runs["issued"] > TURN, "ghi"] *= 0.3
        table.to_csv(folder / f"{site.id}.csv")
        runs.to_csv(folder / f"{site.id}-weather.csv")
    content = yaml.safe_load(experiment.read_text())
    content["plants"][0] = {key: content["plants"][0][key] for key in ("id", "path", "timezone")}
    content["source"] |= {
        "forecast": {},
        "latency": "2h",
        "weather": [{"path": "{id}-weather.csv", "issued_at": "issued", "forecast": {"ghi": "ghi"}}],
    }
    content["task"] = {"every": "6h", "horizon": "42h", "test_from": "2024-04-10", "refit": "20d", "neighbours": True}
    content["cleaning"] = {"iqr": 3, "fill": ["linear", "knn"], "window": "2d"}
    experiment.write_text(yaml.safe_dump(content | {"groups": {"all": ["capped", "*n*"]}}))
    with in_this_process():
        return pvray.run(experiment, folder / "run", until="backtest" if other_future else "report")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("real"), other_future=False)


def router(run, plant):
    return run.backtest().query("model == 'router' and plant == @plant")


def test_no_forecast_changes_with_later_measurements_or_later_weather_runs(run, tmp_path):
    runs = (run, run_of(tmp_path, other_future=True))
    before, after = (each.backtest().drop(columns="actual_kw").set_index(KEY) for each in runs)
    issued = before.index.get_level_values("issued_at")
    assert issued[issued <= TURN].max() == TURN
    pd.testing.assert_frame_equal(before[issued <= TURN], after[issued <= TURN], check_exact=True)
    assert not before[issued > TURN].equals(after[issued > TURN])
    # The growth had begun by then, and only one of the two futures goes on to prove it.
    assert [bool(Bundle.open(each.path).manifest.plants["grown"].sizes.changes) for each in runs] == [True, False]
    assert set(Bundle.open(run.path).manifest.plants["capped"].neighbours) >= {"failing"}


def test_growth_is_reported_and_lifts_the_cap_of_an_estimated_capacity(run):
    with open(f"{run.path}/plants/plant=grown.json") as file:
        record = json.load(file)
    assert record["findings"][0]["kind"] == "size_change"
    later = router(run, "grown").dropna().query("issued_at > '2024-04-28T00:00Z'")
    assert later.forecast_kw.sum() == pytest.approx(later.actual_kw.sum(), rel=0.1)
    assert later["q0.95"].max() > 1.3 * record["site"]["capacity_kw"]


def test_a_found_limit_is_truth_and_nothing_exceeds_it(run):
    table = router(run, "capped").query("time < '2024-05-09T00:00Z'")
    assert table.actual_kw.notna().all()
    assert table.actual_kw.max() == table["q0.95"].max() == pytest.approx(3.3, rel=1e-6)


@pytest.mark.parametrize("plant", ["grown", "capped"])
def test_a_forecast_from_the_files_is_the_backtests(run, plant):
    bundle, now = Bundle.open(run.path), "2024-04-29T11:00Z"
    forecast = answer_alone(bundle, request_from_files(bundle, plant, now, None, []))
    expected = router(run, plant).query("issued_at == @now").set_index("time")[forecast.to_frame().columns]
    pd.testing.assert_frame_equal(forecast.to_frame(), expected, atol=1e-3, check_freq=False)
    assert any("of its former power" in warning for warning in forecast.warnings) == (plant == "grown")


def test_totals_add_up_with_narrower_bands_in_the_backtest_and_the_command(run):
    totals, now = run.totals(), pd.Timestamp("2024-04-29T11:00Z")
    assert list(totals)[:7] == ["name", "span", "issued_at", "time", "forecast_kwh", "actual_kwh", "q0.05"]
    days = totals.query("span == 'day' and issued_at == @now").set_index("name")
    steps = run.backtest().query("model == 'router' and issued_at == @now")
    steps = (
        steps[(steps.time >= "2024-04-29T22:00Z") & (steps.time < "2024-04-30T22:00Z")]
        .groupby("plant")
        .sum(numeric_only=True)
    )
    steps.loc["all"] = steps.sum()
    assert (days.time == "2024-04-29T22:00Z").all()
    np.testing.assert_allclose(
        days[["forecast_kwh", "actual_kwh"]], steps.loc[days.index, ["forecast_kw", "actual_kw"]]
    )
    assert (days["q0.95"] - days["q0.05"] < 0.9 * (steps["q0.95"] - steps["q0.05"])[days.index]).all()

    command = [sys.executable, "-m", "pvray", "forecast", run.path, "--at", now.isoformat(), "--totals"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    printed, kept = pd.read_csv(StringIO(done.stdout)), totals.query("issued_at == @now")
    assert list(printed.name + printed.span) == list(kept.name + kept.span)
    np.testing.assert_allclose(printed.iloc[:, 4:], kept.drop(columns="actual_kwh").iloc[:, 4:], atol=0.02)
    assert f"2024-04-30: {days.forecast_kwh['capped']:.1f} kWh (90% band" in done.stderr


def test_drift_is_told_by_the_forecast_and_the_report(run):
    bundle = Bundle.open(run.path)
    for plant, drifts in (("failing", True), ("capped", False)):
        warnings = answer_alone(bundle, request_from_files(bundle, plant, None, None, [])).warnings
        assert any(warning.startswith("Drift") for warning in warnings) == drifts
        with open(f"{run.path}/report.html") as report:
            assert (f"{plant}: Drift" in report.read()) == drifts
