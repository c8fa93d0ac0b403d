"""What the store must do, in SQLite and in PostgreSQL alike."""

import re
from itertools import count

import numpy as np
import pandas as pd
import pytest
from sqlalchemy import select, text

from pvray.features.timeline import Readings
from pvray.forecasting.reissuing import with_record
from pvray.forecasting.request import Request
from pvray.serving.service import service
from pvray.serving.store.schema import metadata
from tests.serving.support import backtest, columns, local_client, make_app, operate, plant_data, post, variant


@pytest.fixture
def serving(new_store, tmp_path):
    """Serves a run from a new store."""
    states = (tmp_path / f"state{number}" for number in count())
    return lambda run: local_client(make_app(run, state=next(states), store=new_store()))


@pytest.fixture
def http(serving, trained_run):
    with serving(trained_run) as client:
        yield client


def dump(http):
    database = http.app.state.runs.services["run"].database
    return [database.rows(select(table).order_by(*table.primary_key)) for table in metadata.sorted_tables]


def test_after_observations_a_request_need_not_resend_history(http, example):
    expected = post(http, "/v1/forecast", example | {"record": False})
    post(http, "/v1/observations", {"plant": "north", "history": example.pop("history")})
    assert post(http, "/v1/forecast", example) == expected


def test_posting_the_same_data_twice_changes_nothing(http, example, trained_run):
    observations = {"plant": "north", "history": columns(plant_data(trained_run)[0]), "weather": example["weather"]}
    states = []
    for _ in range(2):
        post(http, "/v1/observations", observations)
        post(http, "/v1/forecast", example)
        states.append(dump(http))
    assert states[0] == states[1]
    assert http.get("/v1/plants/north/scores").json()["scores"][0]["targets"] == 4


def test_a_value_corrects_the_stored_one_and_a_null_leaves_it(http):
    time = ["2024-04-03T23:00:00Z", "2024-04-04T00:00:00Z"]
    post(http, "/v1/observations", {"plant": "north", "history": {"time": time, "power_kw": [1, 2]}})
    post(
        http, "/v1/observations", {"plant": "north", "history": {"time": time, "power_kw": [None, 3], "ghi": [5, None]}}
    )
    assert http.get("/v1/plants/north/observations").json() == {"time": time, "power_kw": [1, 3], "ghi": [5, None]}
    assert http.get("/v1/plants/north/observations?start=2024-04-03T23:30:00Z").json()["time"] == time[1:]


def test_a_forecast_is_kept_as_issued_unless_it_was_only_tried(http, example):
    before = dump(http)
    post(http, "/v1/forecast", example | {"record": False})
    post(http, "/v1/forecast", example | {"model": "nbeats"})
    assert dump(http) == before
    assert http.get("/v1/plants/north/forecast").status_code == 404
    answer = post(http, "/v1/forecast", example)
    assert http.get("/v1/plants/north/forecast", params={"issued_at": example["issued_at"]}).json() == answer


def test_past_weather_is_remembered_but_that_of_the_targets_must_be_sent(http, example):
    earlier = (pd.Timestamp(example["issued_at"]) - pd.Timedelta("2h")).isoformat()
    post(http, "/v1/observations", {"plant": "north", "weather": {n: v[:-8] for n, v in example["weather"].items()}})
    expected = post(http, "/v1/forecast", example | {"record": False})
    post(http, "/v1/forecast", example | {"issued_at": earlier})
    ahead = {name: values[-8:] for name, values in example["weather"].items()}
    assert post(http, "/v1/forecast", example | {"weather": ahead}) == expected
    assert "weather is missing" in post(http, "/v1/forecast", example | {"weather": None})["warnings"][0]


def test_in_daily_use_the_forecasts_and_live_scores_are_the_backtests(serving, trained_run):
    with serving(trained_run) as http:
        answers = list(operate(http, trained_run, start="2024-04-02"))
        post(http, "/v1/observations", {"plant": "north", "history": columns(plant_data(trained_run)[0])})
        live = http.get("/v1/plants/north/scores").json()
    tested = backtest(trained_run, "north", "router", answers)
    np.testing.assert_allclose(np.ravel([a["forecast_kw"] for a in answers]), tested["forecast_kw"], atol=1e-4)
    np.testing.assert_allclose(np.ravel([a["quantiles"]["0.95"] for a in answers]), tested["q0.95"], atol=1e-3)
    unadapted = backtest(trained_run, "north", "router-unadapted", answers)["forecast_kw"]
    np.testing.assert_allclose(np.ravel([a["unadapted_kw"] for a in answers]), unadapted, atol=1e-4)
    assert (answers[0]["adaptation"], answers[-1]["adaptation"]["days"]) == (None, 4)
    assert not any(answer["warnings"] for answer in answers)

    router, *members = live["scores"]
    by_day = tested[tested["time"].dt.hour.between(6, 17)]
    assert (router["model"], router["targets"]) == ("router", len(by_day))
    assert router["nmae"] == pytest.approx(10 * (by_day["forecast_kw"] - by_day["actual_kw"]).abs().mean(), abs=1e-3)
    assert router["coverage"] == pytest.approx(
        100 * by_day["actual_kw"].between(by_day["q0.05"], by_day["q0.95"]).mean()
    )
    assert {member["model"] for member in members} == {share["model"] for a in answers for share in a["route"]}
    assert all(member["coverage"] > 0 for member in members)


def test_an_answers_adaptation_repeats_it_on_a_server_that_has_no_record(serving, trained_run):
    history, weather = map(columns, plant_data(trained_run))
    with serving(trained_run) as http:
        issued = list(operate(http, trained_run))[-8]
    request = {"plant": "north", "issued_at": issued["issued_at"], "history": history, "weather": weather}
    with serving(trained_run) as http:
        assert post(http, "/v1/forecast", request | {"adaptation": issued["adaptation"]}) == issued
        assert post(http, "/v1/forecast", request)["forecast_kw"] == issued["unadapted_kw"] != issued["forecast_kw"]


def test_a_plant_that_yields_less_is_forecast_lower_unless_adaptation_is_off(serving, trained_run, tmp_path):
    def fixed(manifest, blobs):
        return {"router": manifest.router.model_copy(update={"adapts": False})}

    noons = []
    for run in (trained_run, variant(trained_run, tmp_path / "fixed", fixed)):
        with serving(run) as http:
            noons.append(list(operate(http, trained_run, output=0.5))[-8])
    adapting, still = noons
    assert adapting["unadapted_kw"] == still["forecast_kw"]
    assert sum(adapting["forecast_kw"]) < 0.97 * sum(still["forecast_kw"])


def test_a_plant_that_falls_far_below_its_forecasts_gets_a_drift_warning(serving, trained_run, tmp_path):
    def strict(manifest, blobs):
        north = manifest.plants["north"].model_copy(update={"reference_errors": {"router": 2.0}})
        return {"plants": {"north": north}}

    with serving(variant(trained_run, tmp_path / "run", strict)) as http:
        warned = [
            any("Drift" in text for text in a["warnings"]) for a in operate(http, trained_run, days=5, output=0.3)
        ]
        assert "against 2.0% when the run was made" in http.get("/v1/plants/north/scores").json()["warnings"][0]
    assert not any(warned[:48])
    assert warned[-1]


def test_the_router_gets_the_recent_errors_that_a_replay_would_find(serving, trained_run, tmp_path, monkeypatch):
    def wanting_errors(manifest, blobs):
        return {
            "router": manifest.router.model_copy(update={"uses_recent_errors": True, "policy": "mean", "max_models": 3})
        }

    seen, answer = [], service.answer
    monkeypatch.setattr(
        service, "answer", lambda b, requests, run: (seen.extend(requests), answer(b, requests, run))[1]
    )
    with serving(variant(trained_run, tmp_path / "run", wanting_errors)) as http:
        list(operate(http, trained_run))
        bundle = http.app.state.runs.services["run"].bundle
    history, weather = map(Readings.of, plant_data(trained_run))
    replayed = with_record(bundle, Request(seen[-1].site, seen[-1].issued_at, history, weather)).recent_errors
    of_those_that_ran = {name: replayed[name] for name in ("lightgbm", "nbeats", "icial")}
    assert seen[-1].recent_errors == pytest.approx(of_those_that_ran, abs=1.1e-4)


def test_a_forecast_from_the_future_never_becomes_the_latest(http, example):
    answer = post(http, "/v1/forecast", example)
    far = post(http, "/v1/forecast", example | {"issued_at": "2124-04-03T10:00:00Z"})
    post(http, "/v1/forecast", example | {"issued_at": (pd.Timestamp.now("UTC") + pd.Timedelta("3h")).isoformat()})
    assert "in the future, so this is not recorded" in far["warnings"][-1]
    assert http.get("/v1/plants/north/forecast", params={"issued_at": far["issued_at"]}).status_code == 404
    assert http.get("/v1/plants/north/forecast").json() == answer


def test_when_writing_fails_it_still_forecasts_but_acknowledges_nothing(http, example):
    expected = post(http, "/v1/forecast", example)
    http.app.state.runs.services["run"].database.change(text("DROP TABLE readings"))
    answer = post(http, "/v1/forecast", example)
    assert answer["forecast_kw"] == expected["forecast_kw"]
    assert re.search("could not be recorded .*readings", answer["warnings"][-1])
    assert http.post("/v1/observations", json={"plant": "north", "history": example["history"]}).status_code == 503
