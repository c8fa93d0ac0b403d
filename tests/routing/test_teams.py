import numpy as np
import pytest

from pvray.routing.shrinkage import Shrunk
from pvray.routing.situations import SITUATIONS, UNTROUBLED, History, Situation, Weather
from pvray.routing.teams import Experience, Teams

NO_WEATHER = Situation(False, History.FRESH, Weather.NONE)


def experience(errors, correlation=0.95, days=1000):
    known = np.array([error or 1.0 for error in errors])
    alike = np.where(np.eye(len(errors)), 1, correlation) * np.outer(known, known)
    return Experience(errors=errors, shrunk=Shrunk(moments=(alike / known.min() ** 2).tolist(), days=days))


def teams(whole, milliseconds=None, **troubled):
    learned = {UNTROUBLED.key: whole} | ({NO_WEATHER.key: troubled["no_weather"]} if troubled else {})
    times = milliseconds or (1.0,) * len(whole.errors)
    return Teams(experience=learned, milliseconds=times, usual_error=1.0, price=0.002)


def picked(teams, errors=None, situations=(UNTROUBLED,), able=None, most=8):
    """Return the weights [step, member] of one forecast, whose errors are by default the usual ones."""
    situation = np.array([[SITUATIONS.index(each) for each in situations]])
    errors = teams.usual_errors[situation] * (1 if errors is None else np.array(errors)) / len(situations)
    able = np.array([able or [True] * errors.shape[-1]])
    return teams.weights(situation, errors, np.ones(situation.shape, bool), able, np.ones(errors.shape, bool), most)[0]


def size(weights):
    return weights.any(axis=0).sum()


def test_members_join_for_as_long_as_each_is_worth_its_price():
    # k equals with a correlation of r have a squared error of r + (1 - r) / k.
    sizes = [size(picked(teams(experience((1.0,) * 8, correlation)))) for correlation in (0.999, 0.98, 0.95, 0.5)]
    assert sizes == [1, 2, 4, 8]


def test_a_forecast_with_little_at_stake_gets_a_smaller_team():
    pool = teams(experience((1.0,) * 8))
    assert [size(picked(pool, errors=[level] * 8)) for level in (0.05, 1, 3)] == [1, 4, 6]


def test_the_predicted_errors_decide_among_equals():
    pool = teams(experience((1.0,) * 3, 0.999))
    assert [picked(pool, errors)[0].argmax() for errors in ([0.9, 1, 1], [1, 1, 0.9])] == [0, 2]


def test_a_dear_member_runs_only_if_it_is_much_better():
    times = (500.0, 1.0, 1.0)
    assert picked(teams(experience((0.998, 1.0, 1.0), 0.999), times))[0, 0] == 0
    assert picked(teams(experience((0.998, 1.0, 1.0), 0.999)))[0, 0] == 1
    assert picked(teams(experience((0.9, 1.0, 1.0), 0.999), times))[0, 0] == 1


def test_few_days_of_validation_call_for_a_larger_team_but_not_for_a_poor_member():
    few, many = (picked(teams(experience((1.0, 1.0, 1.0, 1.0, 1.4), 0.999, days))) for days in (7, 300))
    assert (few[0] > 0).tolist() == [True, True, True, True, False]
    assert size(many) == 1


def test_the_steps_without_weather_get_a_team_of_their_own_within_the_limit():
    pool = teams(experience((1.0, 1.0, 1.0, 1.5), 0.5), no_weather=experience((4.0, 4.0, None, 2.0)))
    with_weather, without = picked(pool, situations=(UNTROUBLED, NO_WEATHER), most=3)
    assert (np.count_nonzero(with_weather), with_weather[3]) == (2, 0)
    assert without.tolist() == [0, 0, 0, 1]
    assert size(picked(pool, situations=(UNTROUBLED, NO_WEATHER), most=1)) == 1


def test_when_the_best_fail_the_next_are_picked_but_never_one_that_was_not_tried():
    pool = teams(experience((1.0,) * 3), no_weather=experience((4.0, None, 2.0)))
    assert picked(pool, situations=(NO_WEATHER,), able=[True, True, False]).tolist() == [[1, 0, 0]]
    assert not picked(pool, situations=(NO_WEATHER,), able=[False, True, False]).any()


@pytest.mark.parametrize(
    ("situation", "stand_in"),
    [
        ((False, History.OLD, Weather.PARTIAL), UNTROUBLED),
        ((True, History.FRESH, Weather.WHOLE), UNTROUBLED),
        ((True, History.NONE, Weather.WHOLE), None),
        ((False, History.FRESH, Weather.NONE), None),
    ],
)
def test_a_situation_that_validation_lacked_goes_by_the_nearest_or_by_none(situation, stand_in):
    assert Situation(*situation).nearest([UNTROUBLED]) == stand_in
