import numpy as np
import pytest

from pvray.models.contract import Prediction
from pvray.routing.objective import Loss, point_forecast
from pvray.routing.policies import POLICIES, Policies
from pvray.routing.shrinkage import Shrunk
from pvray.routing.weights import greedy_weights, stacked_weights

WEIGHING = [policy for policy in POLICIES if policy != "team"]
SHRUNK = Shrunk(moments=((3.0, 0, 0), (0, 1.0, 0), (0, 0, 2.0)), days=10**9)
POLICY = Policies(
    losses=(3.0, 1.0, 2.0), fixed=(0.2, 0.5, 0.3), stacked=((0.0, 0.6, 0.4),), sharpness=2.0, shrunk=SHRUNK
)
ERRORS = np.array([[[1.0, 2.0, 3.0], [3.0, 2.0, 1.0], [3.0, 2.0, 1.0]]])


def weights(policy, able=(True, True, True), most=None):
    return POLICY.weights(policy, ERRORS, np.zeros((1, 3), int), np.ones((1, 3), bool), np.array([able]), most)[0]


def test_the_papers_rule_averages_the_two_lowest_predicted_errors_at_each_step():
    assert weights("top2").tolist() == [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]


def test_soft_weights_fall_with_the_predicted_error_from_the_fixed_ones():
    expected = np.array([0.2 * np.e, 0.5, 0.3 / np.e])
    assert weights("soft")[0] == pytest.approx(expected / expected.sum())


@pytest.mark.parametrize("policy", WEIGHING)
@pytest.mark.parametrize("most", [1, 2])
def test_no_more_than_max_models_get_any_weight(policy, most):
    chosen = weights(policy, most=most)
    assert 1 <= chosen.any(axis=0).sum() <= most
    assert chosen.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("policy", WEIGHING)
def test_the_last_member_standing_takes_all_the_weight(policy):
    assert weights(policy, able=(True, False, False), most=2).tolist() == [[1, 0, 0]] * 3


def test_shrunk_weights_go_from_equal_to_inverse_variance_as_the_days_grow():
    everyone, few = np.ones((1, 3), bool), SHRUNK.model_copy(update={"days": 1})
    assert SHRUNK.weights(everyone)[0] == pytest.approx(np.array([2, 6, 3]) / 11, abs=1e-4)
    assert few.weights(everyone)[0] == pytest.approx([1 / 3] * 3, abs=0.02)


def test_under_a_limit_a_member_that_differs_beats_a_better_twin():
    twins = Shrunk(moments=((1.0, 1.0, 0), (1.0, 1.1, 0), (0, 0, 2.0)), days=100)
    able = np.array([[True, True, True], [False, True, True]])
    assert twins.team(able, most=2).tolist() == [[True, False, True], [False, True, True]]


@pytest.mark.parametrize("policy", WEIGHING)
def test_a_member_has_no_weight_at_a_step_for_which_its_forecast_is_missing(policy):
    informed, everything = np.ones((1, 3, 3), bool), np.ones((1, 3), bool)
    informed[0, 2, 1] = False
    chosen = POLICY.weights(policy, ERRORS, np.zeros((1, 3), int), everything, everything, None, informed)[0]
    assert list(chosen[:, 1] > 0) == [True, True, False]
    assert chosen.sum(axis=1) == pytest.approx(1)


def test_the_best_single_member_gives_way_to_the_second_best():
    assert (weights("best")[0].tolist(), weights("best", (True, False, True))[0].tolist()) == ([0, 1, 0], [0, 0, 1])


def test_fixed_and_stacked_weights_cancel_opposite_biases_and_drop_noise():
    random = np.random.default_rng(0)
    truth = random.random(500)
    points = np.stack([truth + 0.1, truth - 0.3, truth + random.normal(0, 1, 500)])
    assert greedy_weights(points[..., None], truth, Loss("rmse", (0.5,)), most=3) == pytest.approx([0.75, 0.25, 0])
    assert stacked_weights(points, truth) == pytest.approx([0.73, 0.26, 0], abs=0.03)


@pytest.mark.parametrize(("objective", "point"), [("rmse", 0.4), ("mae", 0.6), ("both", 0.5)])
def test_the_objective_moves_the_point_between_mean_and_median(objective, point):
    forecast = Prediction(np.array([0.4]), np.array([[0.1, 0.6, 0.7]]))
    assert point_forecast(forecast, (0.05, 0.5, 0.95), objective).point == pytest.approx([point])
