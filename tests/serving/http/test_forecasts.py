import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pvray.cli.main import app as cli
from pvray.models.member import Member
from pvray.serving.messages.schemas import ForecastAnswer
from pvray.serving.service.service import Service
from tests.serving.support import backtest, capped, local_client, make_app, post, variant, wait_until

SITE = {"latitude": 52.0, "longitude": 11.0, "capacity_kw": 200}
COLUMNS = ["forecast_kw", "q0.05", "q0.25", "q0.5", "q0.75", "q0.95"]


def numbers(answer):
    return np.column_stack([answer["forecast_kw"], *answer["quantiles"].values()])


def chosen(answer):
    return [share["model"] for share in answer["route"]]


def intercept(monkeypatch, http, before):
    """Call `before` with the name of each member that is about to run."""
    members = http.app.state.runs.services["run"].bundle.ensemble.members
    names, predict = {id(member): name for name, member in members.items()}, Member.predict

    def watched(member, windows):
        before(names[id(member)])
        return predict(member, windows)

    monkeypatch.setattr(Member, "predict", watched)


@pytest.mark.parametrize("model", ["router", "lightgbm", "nbeats", "icial"])
def test_http_the_command_and_the_backtest_give_the_same_numbers(http, example, trained_run, model):
    fixed = {} if model == "router" else {"model": model}
    answer = post(http, "/v1/forecast", example | fixed)
    arguments = ["forecast", str(trained_run), "--plant", "north", "--at", example["issued_at"]]
    printed = CliRunner().invoke(cli, arguments + [f"--model={name}" for name in fixed.values()]).stdout
    tested = backtest(trained_run, "north", model, [example])

    assert answer["warnings"] == []
    assert list(pd.to_datetime(answer["time"])) == list(tested["time"])
    assert numbers(answer).max() > 1
    np.testing.assert_allclose(numbers(answer), tested[COLUMNS], atol=1e-4)
    # A network's last digit depends on torch's threads, which the server's and this one need not share.
    np.testing.assert_allclose(numbers(answer), pd.read_csv(io.StringIO(printed))[COLUMNS], atol=1e-5)


def test_only_the_chosen_members_run_and_each_once(http, example, monkeypatch):
    intercept(monkeypatch, http, (ran := []).append)
    answer = post(http, "/v1/forecast", example)
    assert sorted(ran) == sorted(chosen(answer))
    assert 1 <= len(ran) <= 2


def test_a_request_may_ask_for_quantiles_scenarios_and_an_explanation(http, example):
    wishes = {"quantiles": [0.9, 0.1], "scenarios": True, "explain": True, "model": "lightgbm"}
    answer = ForecastAnswer(**post(http, "/v1/forecast", example | wishes))
    assert list(answer.quantiles) == ["0.1", "0.9"]
    assert [len(values) for values in answer.scenarios.values()] == [4, 4, 4]
    assert answer.explanations["lightgbm"][0].kind == "bars"


def test_an_explanation_that_fails_costs_only_a_warning(http, example, monkeypatch):
    monkeypatch.setattr("pvray.models.tabular.base.TabularModel.explain", lambda model, windows: 1 / 0)
    answer = post(http, "/v1/forecast", example | {"explain": True, "model": "lightgbm"})
    assert answer["warnings"] == ["The member lightgbm could not explain its forecast."]


@pytest.mark.parametrize("asking", [{"params": {"format": "csv"}}, {"headers": {"Accept": "text/csv"}}])
def test_csv_has_the_numbers_and_the_warnings(http, example, asking):
    del example["history"]
    answer = post(http, "/v1/forecast", example)
    table = pd.read_csv(io.StringIO(http.post("/v1/forecast", json=example, **asking).text))
    np.testing.assert_allclose(table[COLUMNS], numbers(answer))
    assert answer["warnings"][0] in table["warnings"][0]


def test_of_several_weather_runs_the_newest_that_was_out_is_used(http, example):
    weather, count = example["weather"], len(example["weather"]["time"])
    runs = {name: values * 3 for name, values in weather.items()} | {"ghi": [0] * count + weather["ghi"] + [0] * count}
    runs["issued_at"] = [f"{day}T00:00:00Z" for day in ("2024-01-01", "2024-01-02", "2025-01-01") for _ in range(count)]
    assert post(http, "/v1/forecast", example | {"weather": runs}) == post(http, "/v1/forecast", example)


@pytest.mark.parametrize(
    ("table", "kept", "warning"),
    [
        ("history", slice(0), "history has no valid power"),
        ("history", slice(-24, None), "history is short or has gaps"),
        ("weather", slice(-10, None), "weather does not cover the history"),
        ("weather", slice(0), "weather is missing for 4 daytime steps from 2024"),
    ],
)
def test_with_less_data_it_answers_and_says_so(http, example, table, kept, warning):
    example[table] = {name: values[kept] for name, values in example[table].items()}
    answer = post(http, "/v1/forecast", example)
    assert max(answer["forecast_kw"]) > 0
    assert any(warning in text for text in answer["warnings"])


def test_a_new_plant_needs_only_its_position_capacity_and_weather(http, example):
    request = {"plant": "barn", "site": SITE, "issued_at": example["issued_at"], "weather": example["weather"]}
    answer, known = post(http, "/v1/forecast", request), post(http, "/v1/forecast", example | {"model": "physical"})
    assert all(name.endswith(("-with-gaps", "-without-history")) for name in chosen(answer))
    assert answer["reason"].startswith("The plant is new to the run and there is no reading of the last week.")
    assert "barn is new" in answer["warnings"][0]
    np.testing.assert_allclose(np.array(answer["forecast_kw"]) / 20, known["forecast_kw"], rtol=0.3)


def test_when_every_member_fails_the_physical_model_answers(http, example, monkeypatch):
    def fail(name):
        if name != "physical":
            raise RuntimeError("out of memory")

    intercept(monkeypatch, http, fail)
    answer = post(http, "/v1/forecast", example)
    assert chosen(answer) == ["physical"]
    assert len(answer["warnings"]) == 7  # three families and four specialists
    assert answer["reason"] == "physical stood in, since the router had no member for this request."


def test_a_member_that_hangs_is_routed_around_until_it_returns(trained_run, tmp_path, monkeypatch):
    with local_client(make_app(trained_run, state=tmp_path, member_timeout=2)) as http:
        example = http.get("/v1/plants/north/example").json()
        slow, released, calls = chosen(post(http, "/v1/forecast", example))[0], threading.Event(), []
        intercept(monkeypatch, http, lambda name: name == slow and (calls.append(name), released.wait(30)))
        for _ in range(2):
            answer = post(http, "/v1/forecast", example)
            assert slow not in chosen(answer)
            assert f"The member {slow} could not answer" in answer["warnings"][0]
        assert len(calls) == 1
        released.set()
        wait_until(lambda: slow in chosen(post(http, "/v1/forecast", example)))


def test_a_fleet_call_gives_each_plant_its_own_numbers_despite_a_bad_request(http, example):
    south = http.get("/v1/plants/south/example").json()
    requests = [example, example | {"plant": "west"}, *[south] * 70]
    fleet = post(http, "/v1/forecasts", {"requests": requests})
    assert [(error["index"], error["plant"]) for error in fleet["errors"]] == [(1, "west")]
    assert len(fleet["forecasts"]) == 71
    for request, answer in ((example, fleet["forecasts"][0]), (south, fleet["forecasts"][-1])):
        np.testing.assert_allclose(numbers(answer), numbers(post(http, "/v1/forecast", request)), atol=1e-4)
    table = pd.read_csv(io.StringIO(http.post("/v1/forecasts?format=csv", json={"requests": requests[:2]}).text))
    assert list(table["plant"]) == ["north"] * 4 + ["west"]


def test_requests_that_wait_are_batched_and_one_that_fails_takes_no_other_with_it(http, example, monkeypatch):
    forecast, sizes, batcher = Service.forecast, [], http.app.state.runs.batcher

    def watched(service, bundle, orders):
        sizes.append(len(orders))
        if len(sizes) == 1:
            wait_until(lambda: batcher._queue.qsize() == 8 - len(orders))
        if any(order.request.explain for order in orders):
            raise RuntimeError("a bug")
        return forecast(service, bundle, orders)

    monkeypatch.setattr(Service, "forecast", watched)
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda at: http.post("/v1/forecast", json=example | {"explain": at == 7}), range(8))
        assert [answer.status_code for answer in answers] == [200] * 7 + [500]
    assert max(sizes) >= 4


def test_one_server_has_several_runs(trained_run, tmp_path):
    other = variant(trained_run, tmp_path / "other", capped)
    with local_client(make_app(trained_run, other, state=tmp_path / "state")) as http:
        plants = http.get("/v1/plants").json()
        assert [(plant["run"], plant["id"]) for plant in plants][1:3] == [("run", "south"), ("other", "north")]
        for query, listed in (({}, plants[0]), ({"run": "other"}, plants[2])):
            example = http.get("/v1/plants/north/example", params=query).json()
            assert post(http, "/v1/forecast", example)["version"] == listed["version"]
        receipt = post(http, "/v1/observations", {"plant": "north", "history": example["history"]})
        assert receipt["runs"] == ["run", "other"]


def test_models_are_loaded_on_demand_within_the_bound(http, example, monkeypatch):
    runs, request = http.app.state.runs, http.get("/v1/plants/south/example").json() | {"model": "physical"}
    expected, held = post(http, "/v1/forecast", example), runs.cache.bytes_held
    monkeypatch.setattr(runs.cache, "_bound", held // 10)
    post(http, "/v1/forecast", request)
    assert runs.cache.bytes_held <= held // 10
    assert post(http, "/v1/forecast", example) == expected


def test_csv_holds_no_formula(http, example):
    site = {"latitude": 52, "longitude": 11, "capacity_kw": 5}
    requests = [example | {"plant": "=1+1", "site": site}, example | {"plant": "@unknown"}]
    table = pd.read_csv(io.StringIO(http.post("/v1/forecasts?format=csv", json={"requests": requests}).text))
    assert (set(table["plant"]), table["warnings"][0][:5]) == ({"'=1+1", "'@unknown"}, "'=1+1")
