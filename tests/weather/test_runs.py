"""From a meter export and a position to tomorrow's forecast, with the weather of the stand-in."""

import io
import shutil
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.cli.main import app
from pvray.pipeline.executors.choice import in_this_process
from pvray.pipeline.finished import note_finished
from pvray.weather.pacing import LIVE, TRAINING
from tests.models.tiny import TINY
from tests.synthetic import make_site
from tests.weather.standin import StandIn, made_up, true_table

pytestmark = pytest.mark.slow

SITE = make_site(latitude=28.1, interval_label="ending")
TODAY = pd.Timestamp.now("UTC").floor("D")
TURN = (TODAY - pd.Timedelta("4D")).tz_convert(SITE.timezone).replace(hour=10).tz_convert("UTC")
KEY = ["plant", "model", "issued_at", "time"]


class Trained(NamedTuple):
    experiment: object
    run: object
    cache: object
    service: StandIn


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def train(folder, task):
    """`init` and `run`, on six weeks of power up to midnight."""
    true_table(SITE, TODAY.tz_localize(None) - pd.Timedelta("42D"), 42).to_csv(folder / "roof.csv")
    file = folder / "experiment.yaml"
    place = ["--timezone", SITE.timezone, "--position", "28.1,11", "--set", "interval_label=ending"]
    command("init", folder / "roof.csv", *place, "--weather", "open-meteo", "--out", file)
    written = yaml.safe_load(file.read_text())
    assert written["task"] == {"every": "1h", "horizon": "48h"}
    search = {"families": ["lightgbm"], "trials": 1, "settings": {"lightgbm": TINY["lightgbm"] | {"scope": "fleet"}}}
    small = {"task": task or written["task"], "search": written["search"] | search, "training": {"folds": 2}}
    file.write_text(yaml.safe_dump(written | small))
    with StandIn() as service, pytest.MonkeyPatch.context() as patch, in_this_process():
        patch.setenv("PVRAY_OPEN_METEO_URL", service.url)
        patch.setenv("PVRAY_CACHE", str(folder / "cache"))
        # Whole runs for the test period, and Previous Runs before it.
        patch.setattr("pvray.pipeline.stages.weather_fetch.TRAINING", TRAINING._replace(extra_calls=110))
        patch.setattr("pvray.sources.provider.LIVE", LIVE._replace(extra_calls=24))
        pvray.run(file, folder / "run")
        yield Trained(file, folder / "run", folder / "cache", service)


@pytest.fixture(scope="module", params=[None, {"issue_at": "10:00", "covers": "next_day"}], ids=["48h", "day-ahead"])
def trained(request, tmp_path_factory):
    yield from train(tmp_path_factory.mktemp("provided"), request.param)


def test_now_is_tomorrows_forecast_and_credits_the_weather(trained):
    result = command("forecast", trained.run, "--at", "now")
    table = pd.read_csv(io.StringIO(result.stdout), parse_dates=["time"], index_col="time")
    tomorrow = pd.Timestamp.now(SITE.timezone).normalize() + pd.DateOffset(days=1)
    truth = true_table(SITE, TODAY.tz_localize(None), 4)["power_kw"]
    hours = truth[tomorrow + pd.Timedelta("1h") : tomorrow + pd.Timedelta("23h")]
    assert (table["forecast_kw"][hours.index] - hours).abs().mean() < 0.1 * SITE.capacity_kw
    assert "weather is missing" not in result.stderr
    assert "https://open-meteo.com/" in result.stderr


def test_a_forecast_that_fetches_its_weather_equals_the_backtest(trained):
    run = pvray.Run(trained.run)
    expected = run.backtest().query("model == 'router' and issued_at == @TURN").set_index("time")
    history = pd.read_csv(trained.run.parent / "roof.csv", index_col="time", parse_dates=True)
    forecast = pvray.load(trained.run).forecast("roof", TURN, history)
    printed = pd.read_csv(io.StringIO(command("forecast", trained.run, "--at", TURN.isoformat()).stdout))
    assert forecast.warnings == ()
    for table in (forecast.to_frame(), printed.drop(columns="time")):
        np.testing.assert_allclose(table, expected[table.columns], atol=1e-3)
    board = run.leaderboard().set_index("model")
    assert board.nrmse["router"] < 0.8 * board.nrmse["persistence"]


def test_the_backtest_stays_when_runs_not_yet_published_are_perfect(trained, tmp_path, monkeypatch):
    def knowing(asked):
        return np.where(asked.published > TURN.timestamp(), made_up(asked, error=0), made_up(asked))

    copy = shutil.copytree(trained.run, tmp_path / "run")
    with StandIn(knowing) as service:
        monkeypatch.setenv("PVRAY_OPEN_METEO_URL", service.url)
        monkeypatch.setenv("PVRAY_CACHE", str(tmp_path / "cache"))
        pvray.run(trained.experiment, copy, until="ingest")
    # The training period is long before the turn, so the same bundle serves.
    shutil.rmtree(copy / "cache" / "backtest")
    note_finished(RunFolder.of(copy), "train")
    command("backtest", trained.experiment, "--out", copy)
    runs = (pvray.Run(trained.run), pvray.Run(copy))
    before, after = (run.backtest().set_index(KEY) for run in runs)
    issued = before.index.get_level_values("issued_at") <= TURN
    pd.testing.assert_frame_equal(before[issued], after[issued], check_exact=True)
    assert not before[~issued].equals(after[~issued])


def test_running_again_needs_no_network(trained, tmp_path):
    count = len(trained.service.requests)
    pvray.run(trained.experiment, shutil.copytree(trained.run, tmp_path / "run"), until="ingest")
    assert len(trained.service.requests) == count


def test_the_report_ranks_the_weather_models_and_credits_them(trained):
    scores = pd.read_parquet(trained.run / "scores" / "weather.parquet").set_index("source")["nrmse"]
    assert set(scores.index) == {"ecmwf_ifs025", "icon_global", "gfs_global", "mean of the sources"}
    page = (trained.run / "report.html").read_text()
    assert '<td>gfs_global</td><td class="number">' in page
    assert '<a href="https://creativecommons.org/licenses/by/4.0/">CC BY 4.0</a>' in page


@pytest.mark.parametrize("down", [{"gfs_global"}, {"gfs_global", "icon_global", "ecmwf_ifs025"}])
def test_models_that_are_down_leave_a_forecast_and_a_warning(trained, monkeypatch, tmp_path, down):
    monkeypatch.setattr("pvray.weather.pacing._BACKOFF", lambda state: 0)
    monkeypatch.setenv("PVRAY_CACHE", str(tmp_path))
    forecaster = pvray.load(trained.run)
    forecaster.forecast("roof", TURN - pd.Timedelta("1D"))
    monkeypatch.setattr(trained.service, "fault", lambda number, query: "500" if query["models"] in down else None)
    forecast = forecaster.forecast("roof", TURN)
    assert all(name in forecast.warnings[0] for name in down)
    assert "answered 500" in forecast.warnings[0]
    assert "no weather" not in forecast.reason  # yesterday's runs reach far enough
    assert all(share.model.startswith("lightgbm") for share in forecast.route)


def test_a_plant_without_history_is_forecast_without_ray(open_meteo, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    forecasts = [
        pvray.forecast_without_history((28.1, 11), 10, issued_at=TODAY - pd.Timedelta(days=days)).to_frame()
        for days in range(4, 44, 4)
    ]
    table, site = pd.concat(forecasts), SITE.model_copy(update={"interval_label": "beginning", "tilt": 28.1})
    truth = true_table(site, TODAY.tz_localize(None) - pd.Timedelta("44D"), 44)["power_kw"][table.index]
    by_day = truth > 0.5
    assert (table["forecast_kw"] - truth)[by_day].abs().mean() < 1
    assert truth.between(table["q0.05"], table["q0.95"])[by_day].mean() > 0.85

    east, west = (
        pd.read_csv(
            io.StringIO(command("forecast", "--position", "28.1,11", "--capacity", 10, "--azimuth", azimuth).stdout)
        )
        for azimuth in (90, 270)
    )
    morning = east["time"].str.contains("T07")
    assert len(east) == 48
    assert (east["forecast_kw"] > 1.2 * west["forecast_kw"])[morning].all()


def test_without_history_the_band_allows_for_a_yield_above_the_assumed_one(open_meteo, monkeypatch):
    monkeypatch.setattr("tests.weather.standin.clearness", lambda time: 1)
    open_meteo.weather = lambda asked: made_up(asked, error=0)
    table = pvray.forecast_without_history((48, 11), 10, tilt=0, issued_at="2025-03-01T06:00Z").to_frame()
    bright = table[table["forecast_kw"] > 0.5 * table["forecast_kw"].max()]
    assert (bright["q0.95"] > 1.45 * bright["forecast_kw"]).all()


def test_without_history_or_weather_there_is_one_message(open_meteo, monkeypatch):
    open_meteo.key = "right"
    with pytest.raises(pvray.UserError, match="Check PVRAY_OPEN_METEO_KEY"):
        pvray.forecast_without_history((28.1, 11), 10)
    with pytest.raises(pvray.UserError, match="tilt: Input should be less than or equal to 90"):
        pvray.forecast_without_history((28.1, 11), 10, tilt=100)
    with pytest.raises(pvray.UserError, match="give both --position and --capacity"):
        command("forecast", "--position", "28.1,11")
