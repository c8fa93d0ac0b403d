"""A trained run, asked for forecasts that lack something."""

import pandas as pd
import pytest

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.evaluation.trouble_scores import trouble_scores
from tests.serving.support import plant_data

NOW = pd.Timestamp("2024-04-08T07:00Z")
DAY = pd.Timedelta("1D")


@pytest.fixture(scope="module")
def ask(trained_run):
    forecaster, (history, weather) = pvray.load(trained_run), plant_data(trained_run)

    def forecast(measured_until=NOW, weather_until=NOW + DAY, **options):
        measured = history[NOW - 9 * DAY : measured_until]
        return forecaster.forecast("north", NOW, measured, weather[NOW - 9 * DAY : weather_until], **options)

    return forecast


@pytest.mark.parametrize(
    ("lack", "words"),
    [
        ({"weather_until": NOW}, "There is no weather forecast."),
        ({"measured_until": NOW - 4 * DAY}, "The newest valid reading is 4 days old."),
        ({"measured_until": NOW - 8 * DAY}, "There is no reading of the last week."),
        ({}, "The request has what the members need."),
    ],
)
def test_only_the_picked_members_run_and_the_answer_says_why(ask, lack, words):
    forecast = ask(**lack)
    team = [share.model for share in forecast.route]
    assert sorted(forecast.members_kw) == sorted(team)
    assert not any("persistence" in name for name in team)
    assert forecast.reason.startswith(words)
    assert all(name in forecast.reason for name in team)


def test_weather_that_ends_early_splits_the_forecast_in_two(ask):
    reason = ask(weather_until=NOW + pd.Timedelta("3h")).reason
    assert "For 3 of 4 daytime steps, the request has what" in reason
    assert "For 1 of 4 daytime steps, there is no weather forecast" in reason


def test_a_member_that_was_asked_for_is_named_as_such(ask):
    assert ask(model="nbeats").reason == "nbeats ran, as the request asked."


def test_a_specialist_without_history_gives_the_same_with_one_and_without(ask):
    whole, none = (ask(until, model="lightgbm-without-history").forecast_kw for until in (NOW, NOW - 10 * DAY))
    assert whole == pytest.approx(none)
    assert ask(model="lightgbm").forecast_kw != pytest.approx(ask(NOW - 10 * DAY, model="lightgbm").forecast_kw)


def test_the_run_scores_each_trouble_and_its_band_holds_there(trained_run):
    scores = trouble_scores(RunFolder.of(trained_run).trouble_sums.read_parquet()).set_index("trouble")
    assert list(scores.index) == ["none", "weather-down", "only-irradiance", "meter-silent", "no-history"]
    assert scores.loc["weather-down", "nmae"] > 1.2 * scores.loc["none", "nmae"]
    assert scores["picp"].between(75, 99).all()
    assert scores["members_run"].between(1, 2).all()
