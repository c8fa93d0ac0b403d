import numpy as np
import pytest

from pvray.evaluation.markets import daily_accuracy_scores, error_band_scores
from pvray.experiment.learning import DailyAccuracy, ErrorBands

HOUR = np.repeat([6, 7, 8, 9, 10], 2)
ACTUAL = np.array([0.04, 0.06, 0.2, 0.4, 0.5, 0.5, 0.6, 0.6, 0.8, 0.8])
FORECAST = np.array([0.5, 0.5, 0.4, 0.2, 0.56, 0.56, 0.53, 0.53, 0.6, 0.6])  # hourly errors: 45, 0, 6, 7 and 20%


def test_korea_scores_hourly_means_in_the_hours_that_produced_enough():
    assert error_band_scores(ACTUAL, FORECAST, HOUR, ErrorBands()) == pytest.approx(
        {"korea_error": 33 / 4, "korea_within_6": 50, "korea_within_8": 75}
    )


def test_koreas_bands_and_least_output_can_be_edited():
    assert error_band_scores(ACTUAL, FORECAST, HOUR, ErrorBands(bands=(0.205,), min_output=0)) == pytest.approx(
        {"korea_error": 78 / 5, "korea_within_20.5": 80}
    )


def test_an_hour_at_exactly_the_least_output_counts():
    actual = np.array([0.01, 0.09, 0.2], np.float32).astype(float)
    assert error_band_scores(actual, actual, np.zeros(3, int), ErrorBands())["korea_within_6"] == 100


def test_korea_gives_no_score_where_no_hour_produced_enough():
    assert error_band_scores(ACTUAL[:2], FORECAST[:2], HOUR[:2], ErrorBands()) == {}


def test_china_scores_each_day_and_then_averages_the_days():
    actual, day = np.full(6, 0.5), np.array([1, 1, 2, 2, 2, 2])
    forecast = actual + np.array([0.1, -0.1, 0.4, 0, 0, 0])  # RMSE of 0.1 and 0.2
    assert daily_accuracy_scores(actual, forecast, day, DailyAccuracy()) == pytest.approx(
        {"china_accuracy": 85, "china_pass_rate": (100 + 75) / 2}
    )


def test_an_error_of_exactly_the_tolerance_does_not_pass():
    scores = daily_accuracy_scores(np.array([0.1, 0.1]), np.array([0.35, 0.34]), np.zeros(2, int), DailyAccuracy())
    assert scores["china_pass_rate"] == 50
