"""A short history with two weather sources and another forecaster, in a run that leaves the families to pvray."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.models.pretrained.checkpoint import WEIGHTS_VARIABLE
from pvray.pipeline.dataset import Dataset, ingested_fleet
from pvray.pipeline.executors.choice import in_this_process
from pvray.pipeline.fitting.unsearched import power_forecast_members, unsearched_members
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.search.presets import PRESETS
from pvray.serving.service.rehearsal import rehearse
from tests.experiments import SITES, write_experiment
from tests.models.tiny import TINY

pytestmark = pytest.mark.slow

JOINED = ["vendor", "physical-poor", "physical-sharp", "chronos-2"]
GAP = "2024-04-11"


def with_other_forecasts(table):
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    vendor = (table["power_kw"] * (1 + 0.1 * noise[0])).mask(table.index.strftime("%F") == GAP)
    return table.assign(vendor=vendor, poor=(table["ghi"] * (1 + 0.6 * noise[1])).clip(0))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, task = tmp_path_factory.mktemp("short"), {"issue_at": "10:00", "covers": "next_day"}
    file = write_experiment(folder, sites=SITES[:1], change=with_other_forecasts, router={"policy": "shrunk"})
    content = yaml.safe_load(file.read_text())
    content["task"] = task | {"test_from": "2024-04-07T00:00:00Z"}
    content["source"] |= {"forecast": {}, "power_forecasts": {"vendor": "vendor"}}
    content["source"]["weather"] = [
        {"name": name, "forecast": {"ghi": column}} for name, column in (("sharp", "ghi_forecast"), ("poor", "poor"))
    ]
    settings = {"lightgbm": TINY["lightgbm"], "chronos-2": {"context_blocks": 320}}
    content["search"] = {"preset": "fast", "trials": 1, "settings": settings}
    file.write_text(yaml.safe_dump(content))
    with in_this_process(), pytest.MonkeyPatch.context() as patch:
        patch.setitem(PRESETS, "fast", replace(PRESETS["fast"], families=("lightgbm",)))
        patch.setattr("pvray.pipeline.stages.backtest._TROUBLED_FORECASTS", 1)  # each takes a second
        pvray.run(file, folder / "run")
    return folder / "run"


def test_each_joins_under_its_own_name_and_the_poor_source_counts_less(run):
    board = pvray.Run(run).leaderboard().set_index("model")
    assert set(board.index[board["kind"] == "member"]) == {"lightgbm", *JOINED}
    assert board["kind"]["physical"] == "standby"
    assert board["nrmse"]["physical-sharp"] < 0.7 * board["nrmse"]["physical-poor"]
    plan = Bundle.open(RunFolder.of(run).bundle).manifest.router
    weights = dict(zip(plan.members, plan.policies.shrunk.weights(np.ones((1, 5), bool))[0], strict=True))
    assert weights["physical-poor"] < weights["physical-sharp"]


def forecast_at(run, issued_at):
    table = pd.read_csv(run.parent / "north.csv", index_col="time", parse_dates=True)
    columns = {"ghi_forecast": "ghi_sharp", "poor": "ghi_poor", "vendor": "power_forecast_vendor"}
    weather = table[list(columns)].rename(columns=columns)
    return pvray.load(run).forecast("north", pd.Timestamp(issued_at), table[["power_kw", "ghi"]], weather)


def test_a_forecast_equals_the_backtest_and_leaves_out_a_forecaster_that_is_silent(run):
    forecast = forecast_at(run, "2024-04-10 08:00Z")
    expected = pvray.Run(run).backtest().query("model == 'router' and issued_at == @forecast.issued_at")
    np.testing.assert_allclose(forecast.forecast_kw, expected["forecast_kw"], atol=1e-3)
    assert {share.model for share in forecast.route} >= {"chronos-2", "physical-sharp"}
    assert "vendor" not in {share.model for share in forecast.route}


def test_without_the_weights_forecasts_and_runs_go_on_and_say_so(run, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path))
    forecast = forecast_at(run, "2024-04-08 08:00Z")
    assert any("chronos-2" in warning for warning in forecast.warnings)
    assert "vendor" in {share.model for share in forecast.route}
    folder = RunFolder.of(run)
    rehearse(Bundle.open(folder.bundle), ["chronos-2"])
    assert "Forecasts go on without chronos-2" in caplog.text

    record, progress, warnings = folder.record(), Progress(), []
    progress.warn = warnings.append
    dataset = Dataset.of(record.experiment, folder, ingested_fleet(record, folder))
    members = unsearched_members(record.experiment, dataset, Validation.of(record.experiment, dataset), progress)
    assert [member.name for member in members] == JOINED[:-1]
    assert "goes on without chronos-2" in warnings[0]


def test_a_forecaster_cannot_take_the_name_of_another_row(run):
    layout = Bundle.open(RunFolder.of(run).bundle).manifest.spec.layout
    for name in ("lightgbm", "router-mean", "physical-poor"):
        with pytest.raises(pvray.UserError, match="Choose another name"):
            list(power_forecast_members(layout.model_copy(update={"power_forecasts": (name,)})))
