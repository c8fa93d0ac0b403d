"""The status is `ok` only while the forecast can be trusted, and nothing that was stored is lost."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from sqlalchemy import event

from pvray.features.schedule import reach
from pvray.serving.service.clock import PROOF_SECONDS, SteadyClock
from pvray.serving.store.retention import prune
from pvray.weather import pacing
from tests.serving.roof import EVERY, TEST_FROM, TRUTH, Roof, command, latest, problems
from tests.serving.support import columns, post
from tests.weather.standin import made_up

NOON = TEST_FROM + 2 * EVERY
DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")


def stamp(time):
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def export(roof, scale=1, stray=None):
    text = (TRUTH[: roof.now] * scale).to_csv()
    roof.export.write_text(text + (f"{stray} 12:00:00+00:00,3.0\n" if stray else ""))


def stored_power(http, start, end):
    shown = http.get("/v1/plants/roof/observations", params={"start": stamp(start), "end": stamp(end)}).json()
    return pd.Series(shown.get("power_kw"), pd.to_datetime(shown["time"]), float)


def fill_the_disk(http):
    """SQLite fails as it does on a full disk. Return what frees it."""
    engine = http.app.state.runs.services["run"].database._backend.engine
    pages = [1]
    event.listen(engine, "checkout", lambda driver, *_: driver.execute(f"PRAGMA max_page_count = {pages[0]}"))
    return lambda: pages.insert(0, 1 << 30)


def tick_at(http, roof, time):
    """One turn by a clock that says `time`, with the pruning that the server would do then."""
    true_time, roof.now = roof.now, time
    http.tick()
    service = http.app.state.runs.services["run"]
    prune(service.database, reach(service.bundle.manifest.task), int((time + DAY).timestamp()))
    roof.now = true_time


@pytest.mark.parametrize("scale", [1000, 0.001])
def test_an_export_in_another_unit_is_set_aside_until_it_is_repaired(roof, scale):
    roof.move_to(NOON)
    with roof.serving() as http:
        http.tick()
        roof.now += EVERY
        export(roof, scale)
        http.tick()
        assert "readings" in problems(http)
        assert "Check the unit" in str(latest(http)["warnings"])
        np.testing.assert_allclose(
            stored_power(http, NOON - 9 * DAY, NOON), TRUTH["power_kw"][NOON - 9 * DAY : NOON], atol=1e-5
        )
        roof.move_to(roof.now + EVERY)
        http.tick()
        assert not problems(http)
        np.testing.assert_allclose(stored_power(http, NOON, roof.now), TRUTH["power_kw"][NOON : roof.now], atol=1e-5)


def test_posts_in_watts_do_not_count_as_fresh_and_a_thousandth_is_not_taken_for_snow(roof):
    roof.export.unlink()
    with roof.serving() as http:
        post(http, "/v1/observations", {"plant": "roof", "history": columns(TRUTH[:TEST_FROM])})
        roof.move_to(NOON + 3 * HOUR, logging=False)
        morning = TRUTH[TEST_FROM + HOUR : roof.now]
        receipt = post(http, "/v1/observations", {"plant": "roof", "history": columns(1000 * morning)})
        assert "impossible" in receipt["warnings"][0]
        assert {"readings", "measurements"} <= problems(http)
        assert post(http, "/v1/observations", {"plant": "roof", "history": columns(morning / 1000)})["warnings"] == []
        assert "a thousandth of the usual" in http.get("/v1/status").text
        post(http, "/v1/observations", {"plant": "roof", "history": columns(morning)})
        assert not {"readings", "measurements"} & problems(http)


@pytest.mark.parametrize("stray", ["1970-01-01", "2106-02-07", "2025-06-01"])
def test_a_row_far_from_the_others_stops_nothing(roof, stray):
    roof.now = NOON
    export(roof, stray=stray)
    with roof.serving() as http:
        http.tick()
        (plant,) = http.get("/v1/status").json()["plants"]
    assert plant["measurement_at"] == stamp(NOON)
    assert [problem["message"][:22] for problem in plant["problems"]] == [f"A row dated {stray}"]
    assert f"{NOON + HOUR:%Y-%m-%dT%H}" in command("forecast", roof.run).stdout.splitlines()[1].replace(" ", "T")


def test_a_forecast_made_early_by_a_wrong_clock_gives_way_to_the_real_one(roof):
    outbox = roof.scratch / "out"
    with roof.serving(outbox=str(outbox)) as http:
        http.tick()
        tick_at(http, roof, TEST_FROM + 8 * HOUR)
        assert problems(http) == {"clock"}
        http.tick()
        assert (problems(http), latest(http)["issued_at"]) == (set(), stamp(TEST_FROM))
        assert stamp(TEST_FROM) in (outbox / "roof" / "latest.csv").read_text().splitlines()[1].split(",")[1]
        roof.move_to(TEST_FROM + EVERY)
        http.tick()
        assert (latest(http)["issued_at"], "late" in latest(http)) == (stamp(roof.now), False)
        assert "late" not in (outbox / "roof" / "latest.csv").read_text()


def test_a_jump_of_the_systems_clock_is_followed_only_once_it_has_lasted():
    system, elapsed = [1000.0], [0.0]
    clock = SteadyClock(lambda: system[0] + elapsed[0], lambda: elapsed[0])
    seen = []
    for seconds, offset in ((10, 9000), (10, 1000), (10, 1030), (10, -5000), (PROOF_SECONDS, -5000)):
        elapsed[0], system[0] = elapsed[0] + seconds, offset
        seen.append((clock() - elapsed[0], clock.jump_seconds))
    assert seen == [(1000, 8000), (1000, 0), (1030, 0), (1030, -6030), (-5000, 0)]


def test_a_full_disk_is_blamed_on_the_store_for_as_long_as_it_lasts(roof):
    with roof.serving() as http:
        http.tick()
        free = fill_the_disk(http)
        for issue in range(1, 6):
            roof.move_to(TEST_FROM + issue * EVERY + pd.Timedelta("1min"))
            http.tick()
            assert (problems(http), latest(http)["issued_at"]) == ({"store"}, stamp(TEST_FROM + issue * EVERY))
        free()
        roof.move_to(roof.now + pd.Timedelta("1min"))
        http.tick()
        assert not problems(http)


def test_what_a_second_service_issues_reaches_the_first_ones_outbox(roof):
    with roof.serving(outbox=str(roof.scratch / "out")) as first, roof.serving() as second:
        second.tick()
        roof.move_to(TEST_FROM + pd.Timedelta("11min"))
        assert problems(first) == {"outbox"}
        first.tick()
        assert (roof.scratch / "out" / "roof" / "latest.csv").read_text() == first.get(
            "/v1/plants/roof/forecast?format=csv"
        ).text


def test_a_new_weather_run_is_issued_at_once_and_once_only(roof):
    with roof.serving(outbox=str(roof.scratch / "out")) as http:
        http.tick()
        first = latest(http)
        ahead = pd.date_range(TEST_FROM + HOUR, periods=60, freq="1h")
        weather = columns(pd.DataFrame({"ghi": 0.0}, ahead)) | {"issued_at": [stamp(TEST_FROM + HOUR)] * 60}
        roof.move_to(TEST_FROM + 2 * HOUR)
        post(http, "/v1/observations", {"plant": "roof", "weather": weather})
        for minutes in (0, 20):
            roof.move_to(roof.now + pd.Timedelta(minutes=minutes))
            http.tick()
            update = latest(http)
            assert (update["issued_at"], update["warnings"], problems(http)) == (stamp(TEST_FROM + 2 * HOUR), [], set())
    assert sum(update["forecast_kw"]) < 0.8 * sum(first["forecast_kw"])


def test_a_provider_that_sends_only_nulls_is_noticed_at_its_second_run(roof, open_meteo):
    with roof.serving() as http:
        http.tick()
        open_meteo.weather = lambda asked: np.nan
        roof.move_to(NOON)
        http.tick()
        assert "sent no values" in str(latest(http)["warnings"])
        assert problems(http) == {"weather"}


def test_evcc_gets_an_empty_forecast_before_the_first_issue(roof):
    with roof.serving() as http:
        assert http.get("/v1/plants/roof/forecast?format=evcc").raise_for_status().json() == []


FAULTS = (
    *("watts", "megawatts", "row of 1970", "row of next year"),
    *("hours ahead", "year ahead", "month back"),
    *("full disk", "hang", "nulls", "second service", "restart", "none", "none"),
)


@pytest.mark.slow
@settings(
    max_examples=3,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.permutations(FAULTS))
def test_through_any_faults_ok_means_current_and_right_and_nothing_is_lost(
    roof_folder, open_meteo, monkeypatch, faults
):
    tested = pd.read_parquet(roof_folder / "run" / "backtest.parquet").query("model == 'router-unadapted'")
    tested = tested.set_index("issued_at")["forecast_kw"]
    monkeypatch.setattr("pvray.sources.provider.LIVE", pacing.LIVE._replace(timeout=1, longest_wait=0.1))
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as services:
        monkeypatch.setenv("PVRAY_CACHE", f"{scratch}/cache")
        roof, outbox = Roof(roof_folder, Path(scratch)), Path(scratch, "out")
        open_meteo.weather, open_meteo.fault = made_up, lambda number, query: None
        http = services.enter_context(roof.serving(outbox=str(outbox)))
        http.tick()
        issued, lacked_a_run, oks = {roof.now: latest(http)}, False, 0

        for fault in faults:
            roof.now += EVERY
            strays = {"row of 1970": "1970-01-01", "row of next year": "2026-03-01"}
            export(roof, {"watts": 1000, "megawatts": 0.001}.get(fault, 1), strays.get(fault))
            open_meteo.weather = (lambda asked: np.nan) if fault == "nulls" else made_up
            open_meteo.fault = lambda number, query, fault=fault: "trickle" if fault == "hang" else None
            free = fill_the_disk(http) if fault == "full disk" else None
            if fault == "restart":
                services.close()
                http = services.enter_context(roof.serving(outbox=str(outbox)))
            if fault == "second service":
                with roof.serving() as second:
                    second.tick()
            roof.now += (a_minute := pd.Timedelta("1min"))
            http.tick()
            roof.now -= a_minute
            if jump := {"hours ahead": 8 * HOUR, "year ahead": 365 * DAY, "month back": -30 * DAY}.get(fault):
                open_meteo.fault = lambda number, query: "500"  # it has no runs of the future
                tick_at(http, roof, roof.now + jump)
                assert jump < pd.Timedelta(0) or not http.get("/v1/status").json()["ok"]
                tick_at(http, roof, roof.now + a_minute)

            answer, lacked_a_run = latest(http), lacked_a_run or fault in ("nulls", "hang")
            assert answer["issued_at"] == stamp(roof.now), fault
            issued[roof.now] = answer
            if http.get("/v1/status").json()["ok"]:
                oks += 1
                assert (outbox / "roof" / "latest.csv").read_text() == http.get(
                    "/v1/plants/roof/forecast?format=csv"
                ).text
                np.testing.assert_allclose(
                    answer["unadapted_kw"], tested[roof.now], atol=1 if lacked_a_run else 1e-3, err_msg=fault
                )
            if free:
                free()
                tick_at(http, roof, roof.now + 2 * a_minute)

        roof.move_to(roof.now + EVERY)
        open_meteo.weather, open_meteo.fault = made_up, lambda number, query: None
        http.tick()
        assert (oks >= 4, problems(http)) == (True, set())
        assert {time: latest(http, issued_at=stamp(time)) for time in issued} == issued
        first = TEST_FROM - 9 * DAY
        np.testing.assert_allclose(stored_power(http, first, roof.now), TRUTH["power_kw"][first : roof.now], atol=1e-5)
