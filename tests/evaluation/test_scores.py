import numpy as np
import pandas as pd
import pytest

from pvray.evaluation.scores import Outcome, Scores, leaderboard, score_plant
from pvray.experiment.learning import Markets
from pvray.models.contract import Prediction
from tests.synthetic import make_site, make_table, make_windows

LEVELS = (0.05, 0.95)


def scores_with(errors, **site):
    """Score models that are too high by a fixed share of capacity in daylight, and far off at night."""
    site = make_site(**site)
    windows = make_windows(site, make_table(site, days=6))
    forecasts = {}
    for model, error in errors.items():
        point = np.where(windows.scored(), windows.truth().astype(float) + error, 9)
        forecasts[model] = Prediction(point, point[..., None] + [-0.05, 0.05])
    outcomes = {name: Outcome.of(windows, forecast, LEVELS) for name, forecast in forecasts.items()}
    return score_plant(windows, outcomes, LEVELS, {"trees": np.full(windows.scored().sum(), 0.25)}, Markets())


@pytest.fixture(scope="module")
def roof():
    return scores_with({"hindsight": 0.01, "persistence": 0.1, "router": 0.02, "trees": 0.03})


def test_a_plant_is_scored_in_daylight_only(roof):
    router = roof.metrics.set_index(["model", "by"]).loc["router"].loc["all"]
    expected = {"nmae": 2, "mae_kw": 0.2, "skill": 80, "picp": 100, "piaw": 10, "pinball": 0.25, "china_accuracy": 98}
    assert router[list(expected)].to_dict() == pytest.approx(expected)
    daily = roof.daily[roof.daily["model"] == "router"]
    np.testing.assert_allclose(daily[["nmae", "nrmse", "pinball"]], [[2, 2, 0.25]] * 6)


def test_every_breakdown_holds_each_target_once(roof):
    targets = roof.metrics[roof.metrics["model"] == "router"].groupby("by")["targets"].sum()
    assert targets.to_dict() == dict.fromkeys(["all", "lead_hours", "season", "weather"], targets["all"])


def test_coverage_and_routing_are_shares_of_the_targets(roof):
    below = roof.coverage.groupby("model")["below"].agg(list).to_dict()
    assert below == {"router": [0, 1], "trees": [0, 1], "persistence": [1, 1]}
    assert roof.routing[["weight", "chosen"]].drop_duplicates().to_numpy().tolist() == [[0.25, 1]]


@pytest.mark.parametrize("order_by", ["nrmse", "nmae", "pinball"])
def test_the_leaderboard_has_the_best_first_and_the_bound_last(roof, order_by):
    board = leaderboard(roof, order_by)
    assert list(board["model"][2:]) == ["persistence", "hindsight"]
    assert board.set_index("model").loc["persistence", "p_value"] == pytest.approx(2 / 64)


def test_plants_count_alike_and_a_day_of_the_fleet_is_one_pair_on_shared_plants(roof):
    farm = scores_with({"persistence": 0.3, "router": 0.2}, id="farm", capacity_kw=900.0, limit_kw=900.0)
    fleet = Scores(*(pd.concat(tables) for tables in zip(roof, farm, strict=True)))
    fleet.daily.loc[fleet.daily["model"] == "trees", "nrmse"] = 2 + np.array([1, -1, 1, 1, 1, 1]) * np.arange(1, 7) / 10
    board = leaderboard(fleet).set_index("model")
    assert board.loc["router", ["nmae", "plants"]].tolist() == pytest.approx([11, 2])
    assert board.loc["persistence", "p_value"] == pytest.approx(2 / 64)
    assert board.loc["trees", ["p_value", "plants"]].tolist() == pytest.approx([6 / 64, 1])
