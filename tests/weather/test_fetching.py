"""The client, against the stand-in."""

import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider
from pvray.weather import fetching, pacing
from pvray.weather.fetching import cached_runs, fetch, needs_of
from pvray.weather.pacing import LIVE, TRAINING
from pvray.weather.provider import Period
from tests.weather.standin import DAY, HOUR, StandIn, made_up

START = int(pd.Timestamp("2025-01-01", tz="UTC").timestamp())
MUNICH = (48.1, 11.6)


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The seconds of each wait, none of which takes any time."""
    waited = []
    pacing._memories.clear()
    monkeypatch.setattr(pacing, "time", SimpleNamespace(sleep=waited.append, monotonic=lambda: sum(waited)))
    return waited


def needs(days=20, position=MUNICH, start=START, **keys):
    entry = WeatherProvider(provider="open-meteo", **{"models": ["icon_global"], "api": "previous_runs"} | keys)
    return needs_of([entry], position, Period(start, start + (days + 3) * DAY, start + days * DAY, 51 * HOUR))


def fetched(*arguments, **keys):
    wanted = needs(*arguments, **keys)
    fetch(wanted, TRAINING)
    return cached_runs(wanted)


def weight(query):
    days = (pd.Timestamp(query["end_date"]) - pd.Timestamp(query["start_date"])).days + 1
    return len(query["latitude"].split(",")) * len(query["hourly"].split(",")) / 10 * max(1, days / 14)


def test_a_plant_year_takes_a_few_requests_and_none_when_it_is_needed_again(open_meteo):
    first = fetched(365)
    assert len(open_meteo.requests) == 3
    assert sum(map(weight, open_meteo.requests)) < 100
    pd.testing.assert_frame_equal(fetched(365)["icon_global"], first["icon_global"])
    assert len(open_meteo.requests) == 3


@pytest.mark.parametrize("api", ["previous_runs", "single_runs"])
@pytest.mark.parametrize("model", ["icon_global", "icon_eu", "ecmwf_ifs025"])
def test_no_value_counts_as_known_before_its_run_was_published(open_meteo, api, model):
    open_meteo.weather = lambda asked: (asked.published - START) / HOUR
    rows = fetched(3, api=api, models=[model])[model]
    published = START + rows["pressure"].astype(np.int64) * HOUR
    assert (published <= rows["issued_at"]).all()
    # A three-hourly model is interpolated by the service, from values that may be of a later run.
    assert (
        rows["issued_at"] - published == (6 * HOUR if (api, model) == ("previous_runs", "ecmwf_ifs025") else 0)
    ).all()
    assert rows["issued_at"].max() <= START + 3 * DAY


def test_a_stated_delay_replaces_the_usual_one(open_meteo):
    usual, later = (fetched(**keys)["icon_global"].iloc[0] for keys in ({}, {"delay": {"icon_global": "8h"}}))
    assert later["issued_at"] - usual["issued_at"] == 3 * HOUR


def test_values_that_a_later_run_will_overwrite_are_not_kept(open_meteo, monkeypatch):
    now = START + 10 * DAY
    monkeypatch.setattr(fetching, "time", SimpleNamespace(time=lambda: now))
    open_meteo.weather = lambda asked: np.where(asked.published > now, -1, 1)
    fetched()
    now += 10 * DAY
    assert (fetched()["icon_global"]["ghi"] == 1).all()
    assert open_meteo.requests[-1]["start_date"] == "2025-01-11"


def test_neighbours_share_a_position_and_a_fleet_shares_a_request(open_meteo):
    fleet = [need for position in (MUNICH, (48.104, 11.603), (52.5, 13.4)) for need in needs(position=position)]
    fetch(fleet, TRAINING)
    assert [(query["latitude"], query["longitude"]) for query in open_meteo.requests] == [("48.1,52.5", "11.6,13.4")]
    munich, _, berlin = (cached_runs([need])["icon_global"]["ghi"].sum() for need in fleet)
    assert munich > 1.2 * berlin


def test_the_default_models_suit_the_position():
    names = [[need.model.name for need in needs(position=place, models=[])] for place in (MUNICH, (-23.7, 133.9))]
    assert names == [["ecmwf_ifs025", "icon_eu", "gfs_global"], ["ecmwf_ifs025", "icon_global", "gfs_global"]]


@pytest.mark.parametrize("api", ["previous_runs", "single_runs"])
def test_broken_answers_now_and_then_change_nothing(open_meteo, monkeypatch, tmp_path, api):
    keys = {"days": 200, "models": []} if api == "previous_runs" else {"days": 2}
    whole = fetched(api=api, **keys)
    monkeypatch.setenv("PVRAY_CACHE", str(tmp_path / "other"))
    faults = iter(["429", "500", "cut"] * 9)
    open_meteo.fault = lambda number, query: next(faults) if number % 3 == 0 else None
    for model, rows in fetched(api=api, **keys).items():
        pd.testing.assert_frame_equal(rows, whole[model])
    assert len(list(faults)) < 26


def test_the_minutes_limit_is_waited_out_and_the_days_limit_stops_a_fetch_that_then_resumes(open_meteo, waits):
    open_meteo.fault = lambda number, query: {2: "minute", 4: "day"}.get(number)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pvray.weather.open_meteo.time", SimpleNamespace(time=lambda: START + 20))
        with pytest.raises(UserError, match=r"429: Daily API request limit.*resumes.*PVRAY_OPEN_METEO_KEY"):
            fetched(365)
    assert waits == [41]
    assert fetched(365)["icon_global"]["time"].max() > START + 365 * DAY
    assert [query["start_date"] for query in open_meteo.requests[3:]] == ["2025-12-31"] * 2


def test_requests_are_paced_within_the_limits(waits):
    pacer = pacing.Pacer("paced", {60: 600, HOUR: 5000}, TRAINING, lambda text: None)
    times = [pacer.request(lambda timeout: sum(waits), 250) for _ in range(21)]
    assert times[:5] == [0, 0, 60, 60, 120]
    assert times[-1] == HOUR


def test_a_fetch_beyond_the_daily_limit_says_so_before_it_starts(open_meteo):
    open_meteo.fault, warnings = lambda number, query: "day", []
    fleet = [need for at in range(120) for need in needs(365, position=(40 + at / 10, 11))]
    with pytest.raises(UserError, match="Daily"):
        fetch(fleet, LIVE, warn=lambda text: warnings.append((text, len(open_meteo.requests))))
    ((text, requests),) = warnings
    assert requests == 0
    assert "daily limit is 10,000" in text


def test_a_damaged_file_in_the_cache_is_fetched_again(open_meteo, tmp_path):
    whole = fetched()["icon_global"]
    file = max((tmp_path / "cache").rglob("*.parquet"))
    file.write_bytes(file.read_bytes()[:100])
    pd.testing.assert_frame_equal(fetched()["icon_global"], whole)


def test_a_missing_run_leaves_the_one_before_and_is_not_asked_for_again(open_meteo):
    open_meteo.missing_runs = {"2025-01-01T06:00"}
    runs = set(fetched(2, api="single_runs")["icon_global"]["series"])
    assert {START, START + 12 * HOUR} <= runs
    assert START + 6 * HOUR not in runs
    count = len(open_meteo.requests)
    fetched(2, api="single_runs")
    assert len(open_meteo.requests) == count


def test_time_before_the_archive_is_missing_and_no_error(open_meteo):
    answer = open_meteo.answer
    refusal = '{"reason": "Parameter \'start_date\' is out of allowed range from 2025-01-05 to 2027-01-01"}'
    open_meteo.answer = lambda query: (400, refusal) if query["start_date"] < "2025-01-05" else answer(query)
    open_meteo.weather = lambda asked: np.where(asked.time < START + 9 * DAY, np.nan, made_up(asked))
    assert fetched()["icon_global"]["time"].min() == START + 9 * DAY


def test_a_wrong_key_is_named_and_never_shown(open_meteo, monkeypatch, tmp_path, caplog):
    caplog.set_level("DEBUG")
    open_meteo.key = "right-secret"
    monkeypatch.setenv("PVRAY_OPEN_METEO_KEY", "wrong-secret")
    with pytest.raises(UserError, match=r"API key \*\*\* is invalid\. Check PVRAY_OPEN_METEO_KEY"):
        fetched()
    assert len(open_meteo.requests) == 1
    monkeypatch.setenv("PVRAY_OPEN_METEO_KEY", "right-secret")
    assert len(fetched()["icon_global"])
    kept = [str(file).encode() + file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert not any(b"secret" in content for content in [*kept, caplog.text.encode()])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"models": ["icon_globl"]}, "does not know the weather model icon_globl. Did you mean icon_global"),
        ({"models": ["best_match"]}, r"delay: \{best_match: 8h\}"),
        ({"models": ["icon_x"], "delay": "8h"}, "invalid String value icon_x. Check the model icon_x"),
        ({"models": ["icon_d2"], "position": (-23.7, 133.9)}, "icon_d2 does not cover -23.7,133.9.*icon_global"),
    ],
)
def test_a_wrong_model_gets_one_message_with_the_fix(open_meteo, keys, message):
    with pytest.raises(UserError, match=message):
        fetched(**keys)
    assert len(open_meteo.requests) <= 1


def test_a_service_that_is_down_is_tried_again_with_longer_waits_and_then_named(open_meteo, waits):
    with StandIn() as stopped:
        pass
    with pytest.raises(UserError, match=r"Open-Meteo at 127\.0\.0\.1 cannot be reached .* run again"):
        fetched(url=stopped.url)
    assert waits == [0.5, 1, 2, 4, 8]


def test_a_run_that_may_be_late_is_asked_for_again(open_meteo):
    start = int(time.time()) - 2 * DAY
    open_meteo.weather = lambda asked: np.where(asked.published > time.time() - 12 * HOUR, np.nan, 1)
    early = fetched(2, start=start)["icon_global"]
    open_meteo.weather = lambda asked: 1
    assert fetched(2, start=start)["icon_global"]["issued_at"].max() == early["issued_at"].max() + 12 * HOUR


def test_a_first_year_has_the_newest_runs_of_its_last_months_within_the_free_limits(monkeypatch, tmp_path):
    monkeypatch.delenv("PVRAY_OPEN_METEO_URL")
    monkeypatch.setenv("PVRAY_CACHE", str(tmp_path))
    calls = list(fetching._calls(needs(365, api="freshest", models=[]), TRAINING))
    assert sum(call.weight for call in calls) < 3000
    runs = [call.query.first for call in calls if call.needs[0].model.is_by_run]
    assert 145 < (max(runs) - min(runs)) / DAY < 155


def test_the_freshest_runs_come_with_their_age_and_older_ones_stand_in_before_their_archive(open_meteo):
    open_meteo.missing_runs = set(pd.date_range("2024-12-01", "2025-01-15", freq="6h").strftime("%Y-%m-%dT%H:%M"))
    rows = fetched(api="freshest")["icon_global"]
    youngest = rows[rows["issued_at"] <= rows["time"]].groupby("time")["age_hours"].min()
    assert youngest.loc[START + DAY : START + 14 * DAY].between(24, 29).all()
    assert youngest.loc[START + 15 * DAY : START + 19 * DAY].between(5, 10).all()
    assert sum(query.get("run") in open_meteo.missing_runs for query in open_meteo.requests) == 12


def test_a_plan_without_single_runs_costs_a_warning_and_no_run(open_meteo):
    answer, warnings = open_meteo.answer, []
    open_meteo.answer = lambda query: (403, '{"reason": "Not in your plan"}') if "run" in query else answer(query)
    fetch(wanted := needs(api="freshest"), TRAINING, warn=warnings.append)
    assert len(cached_runs(wanted)["icon_global"])
    assert ["Older runs of icon_global stand in" in text and "Not in your plan" in text for text in warnings] == [True]


@pytest.mark.parametrize(("first", "hours_later"), [(np.nan, 25), (1, 13)], ids=["nulls", "a late run"])
def test_what_the_service_sets_right_afterwards_is_fetched_again(open_meteo, monkeypatch, first, hours_later):
    now = START + 10 * DAY
    monkeypatch.setattr(fetching, "time", SimpleNamespace(time=lambda: now))
    wrong_since = now - (9 * DAY if np.isnan(first) else 6 * HOUR)
    open_meteo.weather = lambda asked: np.where(asked.published > wrong_since, first, 2)
    fetched(10)
    now += hours_later * HOUR
    open_meteo.weather = lambda asked: 2
    rows = fetched(10)["icon_global"]
    assert (set(rows["ghi"]), len(rows)) == ({2}, len(needs(10)[0].schedule()))


def test_an_answer_that_trickles_is_given_up_on_and_not_waited_for_again(open_meteo):
    open_meteo.fault, errors = lambda number, query: "trickle", []
    for position in (MUNICH, (52.5, 13.4)):
        fetch(
            needs(position=position), LIVE._replace(timeout=0.3, longest_wait=0.1), failed=lambda _, e: errors.append(e)
        )
    assert ["ReadTimeout" in str(error) for error in errors] == [True, True]
    assert len(open_meteo.requests) == 1


@pytest.mark.parametrize(
    ("models", "position", "hours", "said"),
    [
        ([], MUNICH, 6, "icon_d2, of 2 km, covers this position and horizon"),
        ([], MUNICH, 38, None),
        ([], (40.4, -3.7), 6, None),
        (["icon_d2"], MUNICH, 38, "icon_d2 is sure to reach only 22 hours ahead"),
    ],
)
def test_a_regional_model_is_offered_where_it_covers_the_plant_and_the_horizon(models, position, hours, said):
    advice = fetching.provider_of(WeatherProvider(provider="open-meteo", models=models)).advice(position, hours * HOUR)
    assert [said in text for text in advice] == [True] * bool(said)


def test_the_met_offices_models_are_credited_under_their_own_licence():
    entry = WeatherProvider(provider="open-meteo", models=["ukmo_seamless"], delay="8h")
    assert [credit.licence for credit in fetching.attributions_of([entry])] == ["CC BY 4.0", "CC BY-SA 4.0"]
