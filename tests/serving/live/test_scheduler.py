from concurrent.futures import ThreadPoolExecutor
from time import sleep

import numpy as np
import orjson
import pandas as pd
import pytest

import pvray
from pvray.models.member import Member
from pvray.serving.service.service import Service
from pvray.serving.store import ledger
from pvray.serving.store.notes import Retraining
from tests.serving.roof import EVERY, TEST_FROM, TRUTH, latest, problems
from tests.serving.support import columns, local_client, make_app, plant_data, post, variant, wait_until

NOON = TEST_FROM + 2 * EVERY


def stamp(time):
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def test_a_service_that_starts_later_has_the_backtests_record_and_marks_its_first_issue_as_late(roof):
    due = NOON + pd.Timedelta("12D")
    roof.move_to(due + pd.Timedelta("3h"))
    with roof.serving() as http:
        http.tick()
        answer = latest(http)
        assert http.get("/v1/plants/roof/forecast", params={"issued_at": stamp(due - EVERY)}).status_code == 404
    tested = pd.read_parquet(roof.run / "backtest.parquet").query("model == 'router' and issued_at == @due")
    assert (answer["issued_at"], answer["late"], answer["adaptation"]["days"] > 5) == (stamp(due), True, True)
    np.testing.assert_allclose(answer["forecast_kw"], tested["forecast_kw"], atol=1e-3)


def test_of_several_replicas_one_issues(roof, new_store, monkeypatch):
    made, forecast, store = [], Service.forecast, new_store()
    monkeypatch.setattr(Service, "forecast", lambda *given: made.append(roof.now) or forecast(*given))
    with roof.serving(store=store) as one, roof.serving(store=store) as other, ThreadPoolExecutor(2) as pool:
        for time in (TEST_FROM, NOON):
            roof.move_to(time)
            list(pool.map(lambda http: http.tick(), (one, other)))
        roof.move_to(NOON + pd.Timedelta("1min"))
        one.tick(), other.tick()
        assert latest(one) == latest(other)
    assert made == [TEST_FROM, NOON]


@pytest.mark.parametrize(
    ("damage", "warning"),
    [
        (lambda text: text[:-5], "still being written"),
        (lambda text: text[: text.index("\n2025-03-13") + 1], "as if half written"),
        (lambda text: "", "could not be read"),
    ],
)
def test_a_file_caught_half_written_costs_a_warning_and_is_read_again(roof, damage, warning):
    with roof.serving() as http:
        http.tick()
        roof.move_to(NOON)
        roof.export.write_text(damage(roof.export.read_text()))
        http.tick()
        assert (latest(http)["issued_at"], warning in str(latest(http)["warnings"])) == (stamp(NOON), True)
        assert "files" in problems(http)
        roof.move_to(NOON + pd.Timedelta("20min"))
        http.tick()
        assert not problems(http)
        stored = http.get("/v1/plants/roof/observations").json()["power_kw"]
    np.testing.assert_allclose(stored[-24:], TRUTH["power_kw"][:NOON][-24:], atol=1e-5)


def test_posted_measurements_serve_where_there_is_no_file(roof):
    roof.move_to(NOON)
    with roof.serving() as http:
        roof.export.unlink()
        post(http, "/v1/observations", {"plant": "roof", "history": columns(TRUTH[:NOON])})
        http.tick()
        assert (latest(http)["warnings"], problems(http)) == ([], set())


def test_one_broken_plant_holds_up_no_other_and_weather_comes_from_files(trained_run, tmp_path):
    def broken(manifest, blobs):
        south = manifest.plants["south"]
        described = south.described.relocated(lambda path: str(tmp_path / "south.csv"))
        return {"plants": manifest.plants | {"south": south.model_copy(update={"described": described})}}

    (tmp_path / "south.csv").write_bytes(bytes(range(256)))
    now, run = pd.Timestamp("2024-04-05T09:00Z"), variant(trained_run, tmp_path / "run", broken)
    with local_client(make_app(run, state=tmp_path, clock=now.timestamp, live=True)) as http:
        http.app.state.runs.schedules["run"].tick()
        north, south = (http.get(f"/v1/plants/{plant}/forecast").json() for plant in ("north", "south"))
        stored = http.get("/v1/plants/north/observations").json()
    tested = pd.read_parquet(trained_run / "backtest.parquet")
    tested = tested.query("plant == 'north' and model == 'router' and issued_at == @now")
    np.testing.assert_allclose(north["forecast_kw"], tested["forecast_kw"], atol=1e-3)
    assert north["warnings"] == []
    assert stored["power_kw"][-1] == pytest.approx(plant_data(trained_run)[0]["power_kw"][now])
    assert south["issued_at"] == stamp(now)
    assert "could not be read" in str(south["warnings"])


def test_forecasts_wait_for_an_outbox_that_cannot_be_written(roof):
    (outbox := roof.scratch / "out").write_text("a file is in the folder's way")
    with roof.serving(outbox=str(outbox)) as http:
        http.tick()
        assert problems(http) == {"outbox"}
        outbox.unlink()
        roof.move_to(TEST_FROM + EVERY)
        http.tick()
        assert not problems(http)
        assert (outbox / "roof" / "latest.csv").read_text() == http.get("/v1/plants/roof/forecast?format=csv").text
    assert len(list(outbox.glob("roof/2025*.csv"))) == 2


def test_while_the_database_is_down_it_issues_and_records_afterwards(roof, postgres):
    outbox = roof.scratch / "out"
    with roof.serving(store=postgres.new_database(), outbox=str(outbox)) as http:
        http.tick()
        with postgres.down():
            roof.move_to(TEST_FROM + EVERY + pd.Timedelta("1min"))
            http.tick()
            meanwhile = latest(http)
            assert problems(http) == {"store"}
            assert http.get("/solcast/rooftop_sites/roof/forecasts").json()["forecasts"]
            assert len(list(outbox.glob("roof/2025*.csv"))) == 2
        wait_until(lambda: http.get("/v1/status").json()["plants"])
        roof.move_to(roof.now + pd.Timedelta("1min"))
        http.tick()
        assert not problems(http)
        database, due = http.app.state.runs.services["run"].database, round((TEST_FROM + EVERY).timestamp())
        assert ledger.issued(database, "roof", due, due).json() == orjson.dumps(meanwhile)


def test_a_failed_retraining_leaves_the_service_as_it_was_says_so_and_is_tried_again(roof):
    outcomes = iter([MemoryError("no room"), Retraining(at=0, result="refused", message="It is worse.")])

    def launch(paths, now):
        if isinstance(outcome := next(outcomes), Exception):
            raise outcome
        return outcome.model_copy(update={"at": now})

    with roof.serving(retrain="7d", launch=launch) as http:
        results = []
        for days in (0, 6, 7, 7.5, 8):
            roof.move_to(TEST_FROM + pd.Timedelta(days=days))
            http.app.state.runs.retrainers["run"].tick()
            (run,) = http.get("/v1/status").json()["runs"]
            results.append((run["retraining"]["result"], "no room" in str(run["problems"])))
    assert results == [("waiting", False)] * 2 + [("failed", True)] * 2 + [("refused", False)]


def test_a_request_without_weather_gets_the_providers(roof, open_meteo):
    request = {"plant": "roof", "issued_at": stamp(TEST_FROM), "history": columns(TRUTH[:TEST_FROM])}
    with local_client(make_app(roof.run, state=roof.scratch)) as http:
        alone, calls = post(http, "/v1/forecast", request), len(open_meteo.requests)
        fleet = post(http, "/v1/forecasts", {"requests": [request]})
    tested = pd.read_parquet(roof.run / "backtest.parquet").query("model == 'router' and issued_at == @TEST_FROM")
    np.testing.assert_allclose(alone["forecast_kw"], tested["forecast_kw"], atol=1e-3)
    assert (alone["warnings"], fleet["forecasts"], len(open_meteo.requests)) == ([], [alone], calls)


def stored_power(http, time):
    shown = http.get("/v1/plants/roof/observations", params={"start": stamp(time), "end": stamp(time)}).json()
    return shown.get("power_kw", [])


@pytest.mark.parametrize("is_long", [False, True])
def test_an_old_value_that_is_corrected_or_blanked_in_the_file_reaches_the_store(roof, is_long):
    table = TRUTH.assign(remark="a long line " * 40 * is_long or "short")
    corrected, blanked = (NOON - pd.Timedelta(days=days) for days in (20, 21))
    with roof.serving() as http:
        for roof.now in (NOON, NOON + EVERY):
            table[: roof.now].to_csv(roof.export)
            http.tick()
            assert stored_power(http, blanked) == [pytest.approx(TRUTH["power_kw"][blanked])]
        table.loc[[corrected, blanked], "power_kw"] = [1.5, np.nan]
        roof.now += EVERY
        table[: roof.now].to_csv(roof.export)
        http.tick()
        assert (stored_power(http, corrected), stored_power(http, blanked)) == ([1.5], [])


def test_power_that_was_posted_as_curtailed_is_no_input_though_the_file_has_it(roof):
    roof.move_to(NOON)
    morning = TRUTH[NOON - EVERY : NOON]
    with roof.serving() as http:
        post(
            http, "/v1/observations", {"plant": "roof", "history": columns(morning.assign(curtailed=1)[["curtailed"]])}
        )
        http.tick()
        answer = latest(http)
    without, whole = (
        pvray.load(roof.run).forecast("roof", NOON, history).unadapted_kw
        for history in (TRUTH[:NOON].drop(morning.index), TRUTH[:NOON])
    )
    assert np.abs(without - whole).max() > 0.01
    np.testing.assert_allclose(answer["unadapted_kw"], without, atol=1e-3)


def test_a_slow_member_is_replayed_in_batches_that_it_can_answer_in_time(roof, monkeypatch):
    predict = Member.predict
    monkeypatch.setattr(Member, "predict", lambda self, some: sleep(0.04 * len(some)) or predict(self, some))
    due = NOON + pd.Timedelta("12D")
    roof.move_to(due)
    with roof.serving(member_timeout=1.5) as http:
        http.tick()
        answer = latest(http)
    tested = pd.read_parquet(roof.run / "backtest.parquet").query("model == 'router' and issued_at == @due")
    np.testing.assert_allclose(answer["forecast_kw"], tested["forecast_kw"], atol=1e-3)
