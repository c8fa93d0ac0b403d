"""However a forecast gets its neighbours, it is the backtest's."""

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.bundle.store import Bundle
from pvray.forecasting.forecaster import answer_alone
from pvray.forecasting.from_files import request_from_files
from pvray.pipeline.executors.choice import in_this_process
from pvray.serving.live import catching_up, scheduler
from pvray.serving.live.batches import batches
from tests.fleets import SITES, fleet_table, write_fleet
from tests.serving.support import backtest, columns, listening, local_client, make_app, post

pytestmark = pytest.mark.slow

NOW = pd.Timestamp("2024-04-04T10:00Z")
HISTORIES = {site.id: fleet_table(site, at) for at, site in enumerate(SITES)}  # they reach past NOW
REQUEST = {"plant": "roof1", "issued_at": NOW.isoformat(), "history": columns(HISTORIES["roof1"]), "record": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with in_this_process():
        pvray.run(write_fleet(folder, task={"neighbours": True}), folder / "run", until="backtest")
    return folder / "run"


def expected(run, model="router"):
    return backtest(run, "roof1", model, [REQUEST])["forecast_kw"]


def test_the_command_and_python_give_the_backtests_forecast(run):
    bundle = Bundle.open(run)
    from_files = answer_alone(bundle, request_from_files(bundle, "roof1", NOW.isoformat(), None, []))
    from_frames = pvray.load(run).forecast("roof1", NOW, HISTORIES["roof1"], neighbours=HISTORIES)
    for forecast in (from_files, from_frames):
        np.testing.assert_allclose(forecast.forecast_kw, expected(run), atol=1e-4)
        assert forecast.warnings == ()


def test_a_request_brings_its_neighbours_or_gets_the_stores_or_is_warned(run, tmp_path):
    unadapted = expected(run, "router-unadapted")
    app = make_app(run, state=tmp_path, clock=pd.Timestamp("2024-05-01T00:00Z").timestamp)
    with listening(app) as url, pvray.Client(url) as client:
        asked = {"plant": "roof1", "issued_at": NOW, "history": HISTORIES["roof1"], "record": False}
        silent, brought = client.forecast(**asked), client.forecast(**asked, neighbours=HISTORIES)
        for plant, history in HISTORIES.items():
            client.observe(plant, history)
        stored = client.forecast(**asked)
    assert "No neighbour has a valid power" in silent.attrs["warnings"][0]
    assert not np.allclose(silent["forecast_kw"], unadapted, atol=0.01)
    for forecast in (brought, stored):
        np.testing.assert_allclose(forecast["forecast_kw"], unadapted, atol=1e-4)
        assert forecast.attrs["warnings"] == []


def test_a_new_plant_gets_neighbours_among_the_runs_plants(run, tmp_path):
    new = {"plant": "barn", "site": {"capacity_kw": 10, "latitude": 48, "longitude": 11.4}}
    others = {plant: columns(history) for plant, history in HISTORIES.items()}
    with local_client(make_app(run, state=tmp_path)) as http:
        silent, brought = (post(http, "/v1/forecast", REQUEST | new | more) for more in ({}, {"neighbours": others}))
    assert ["No neighbour" in str(answer["warnings"]) for answer in (silent, brought)] == [True, False]
    assert silent["forecast_kw"] != brought["forecast_kw"]


def test_the_schedule_gives_the_backtests_forecast_when_neighbours_lie_in_other_batches(run, tmp_path, monkeypatch):
    for module in (scheduler, catching_up):
        monkeypatch.setattr(module, "batches", lambda manifest, due, size=1: batches(manifest, due, 1))
    now = [NOW - pd.Timedelta("1h")]
    app = make_app(run, state=tmp_path, live=True, clock=lambda: now[0].timestamp())
    (schedule,) = app.state.runs.schedules.values()
    schedule.tick()
    now[0] = NOW
    schedule.tick()
    with local_client(app) as http:
        answer = http.get("/v1/plants/roof1/forecast").json()
    assert pd.Timestamp(answer["issued_at"]) == NOW
    np.testing.assert_allclose(answer["forecast_kw"], expected(run), atol=1e-3)
