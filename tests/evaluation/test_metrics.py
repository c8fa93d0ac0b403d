import numpy as np
import pytest
from scipy.stats import norm

from pvray.evaluation.metrics import QuantileLosses, interval, point_scores, skill

ACTUAL = np.array([0.5, 2.0, 4.0, 9.5])
FORECAST = np.array([1.5, 1.0, 7.0, 8.5])  # errors of +1, -1, +3 and -1


def test_point_scores_match_values_worked_by_hand():
    assert point_scores(ACTUAL, FORECAST, capacity=10) == pytest.approx(
        {
            "mae_kw": 1.5,
            "mse_kw2": 3,
            "rmse_kw": 3**0.5,
            "bias_kw": 0.5,
            "nmae": 15,
            "nrmse": 10 * 3**0.5,
            "r2": 1 - 12 / (3.5**2 + 2**2 + 0 + 5.5**2),
            "mape": 100 * (1 / 2 + 3 / 4 + 1 / 9.5) / 3,  # 0.5 kW is under a tenth of the capacity
            "smape": 100 * (1 / 1 + 1 / 1.5 + 3 / 5.5 + 1 / 9) / 4,
            "nmae_mean": 100 * 1.5 / 4,
            "nrmse_range": 100 * 3**0.5 / 9,
        }
    )


def test_a_dead_plant_has_no_relative_scores_and_raises_no_error():
    scores = point_scores(np.zeros(2), np.array([0.0, 2.0]), capacity=10)
    assert {name for name, value in scores.items() if np.isnan(value)} == {"r2", "mape", "nmae_mean", "nrmse_range"}
    assert (scores["nmae"], scores["smape"]) == (10, 100)


def test_skill_is_the_share_of_the_reference_error_that_is_saved():
    assert (skill(3, 4), skill(6, 4)) == (25, -50)
    assert np.isnan(skill(1, 0))


def test_quantile_scores_match_values_worked_by_hand():
    quantiles = np.array([[2.0, 4.0, 6.0], [1.0, 2.0, 3.0]])
    scores = QuantileLosses.of(np.array([5.0, 0.0]), quantiles, (0.1, 0.5, 0.9)).scores(capacity=10)
    low, median, high = (0.3 + 0.9) / 2, (0.5 + 1.0) / 2, (0.1 + 0.3) / 2
    assert scores == pytest.approx(
        {
            "pinball": 10 * (low + median + high) / 3,
            "crps": 10 * 2 * (0.3 * low + 0.4 * median + 0.3 * high),
            "picp": 50,
            "piaw": 30,
        }
    )


def test_crps_of_99_normal_quantiles_is_near_the_closed_form():
    levels = tuple(np.arange(1, 100) / 100)
    crps = QuantileLosses.of(np.array([0.7]), norm.ppf(levels)[None], levels).scores(capacity=100)["crps"]
    assert crps == pytest.approx(0.7 * (2 * norm.cdf(0.7) - 1) + 2 * norm.pdf(0.7) - np.pi**-0.5, rel=0.005)


def test_a_median_alone_has_the_mae_as_its_crps_and_no_interval():
    scores = QuantileLosses.of(ACTUAL, FORECAST[:, None], (0.5,)).scores(capacity=10)
    assert scores["crps"] == pytest.approx(15)
    assert np.isnan([scores["picp"], scores["piaw"]]).all()


def test_a_measurement_on_the_edge_of_the_interval_is_inside():
    assert QuantileLosses.of(np.array([0.0, 2.0]), np.array([[0.0, 2.0]] * 2), (0.05, 0.95)).scores(10)["picp"] == 100


def test_the_scored_interval_is_90_percent_or_else_the_widest():
    assert interval((0.01, 0.05, 0.5, 0.95, 0.99)) == (0.05, 0.95)
    assert interval((0.1, 0.5, 0.95)) == (0.1, 0.95)
