"""What an earlier release left in a run folder, or in a server's store, must open whole."""

import json
import re
import shutil

import pandas as pd
import pytest

import pvray
from pvray.bundle.run_folder import FORMAT, RunFolder
from pvray.report.page import write_report
from tests.pipeline.stored import FORMATS
from tests.serving.support import local_client, make_app, post


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    return shutil.copytree(FORMATS / str(request.param), tmp_path / "stored")


def test_a_stored_run_gives_its_results_and_a_report(stored):
    run = pvray.Run(stored / "run")
    assert run.trials()["family"].tolist() == ["lightgbm"]
    assert set(run.leaderboard()["model"]) == {*run.backtest()["model"], "hindsight"}
    write_report(RunFolder.of(run.path))
    nrmse = run.leaderboard().set_index("model")["nrmse"]["router"]
    leaderboard = re.search(r"(?s)<table.*?</table>", (stored / "run" / "report.html").read_text())[0]
    header, *rows = (re.findall(r"(?s)<t[dh]\b[^>]*>(.*?)</t[dh]>", row) for row in leaderboard.split("<tr")[1:])
    router = dict(zip(header, next(row for row in rows if row[0] == "router"), strict=True))
    assert router["nRMSE %"] == f"{nrmse:.2f}"


def test_a_stored_run_can_be_refitted_without_its_cache_or_its_files(stored, without_ray, tmp_path):
    assert pvray.refit(stored / "run", tmp_path / "deploy").plants == ["north"]
    manifest = json.loads((tmp_path / "deploy" / "manifest.json").read_text())
    assert "2024-04-14T00:00:00Z" in json.dumps(manifest)


def test_a_server_goes_on_from_a_stored_state(stored):
    served = json.loads((stored / "served.json").read_text())
    issued = served["forecast"]
    with local_client(make_app(stored / "run", state=stored / "state")) as http:
        assert http.get("/v1/plants/north/scores").json() == served["scores"]
        assert http.get("/v1/plants/north/forecast", params={"issued_at": issued["issued_at"]}).json() == issued
        assert len(http.get("/v1/plants/north/observations").json()["power_kw"]) == 241
        again = post(http, "/v1/forecast", {"plant": "north", "issued_at": issued["issued_at"]})
        assert again["adaptation"] == issued["adaptation"] is not None

        example = post(http, "/v1/forecast", http.get("/v1/plants/north/example").json())
    table = pvray.Run(stored / "run").backtest()
    tested = table[(table["model"] == "router") & (table["issued_at"] == pd.Timestamp(example["issued_at"]))]
    assert example["forecast_kw"] == pytest.approx(list(tested["forecast_kw"]), abs=5e-3)
