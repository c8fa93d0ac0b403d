import numpy as np
import pytest
from scipy.special import ndtri

from pvray.features.schedule import DAY
from pvray.features.solar import index_scale
from pvray.models.contract import Prediction
from pvray.routing.adaptation import CELLS, Adaptation, adapted, in_turn, learn, tally
from pvray.routing.finishing import CORE, Finished
from tests.synthetic import make_site, make_table, make_windows

SITE = make_site()
NOON = {"clear_power": np.array([0.95]), "hour_sin": np.array([0.0]), "hour_cos": np.array([-1.0])}


@pytest.fixture(scope="module")
def windows():
    return make_windows(SITE, make_table(SITE, days=90))[:-4]


def blend(windows, bias=0.0, spread=0.02, claimed=0.02):
    """A router whose clear-sky index is off by `bias`, with noise of `spread` of which it admits `claimed`."""
    scale = index_scale(windows.solar("clear_power"))
    point = np.nan_to_num(windows.truth()) + scale * np.random.default_rng(0).normal(bias, spread, scale.shape)
    quantiles = point[..., None] + claimed * scale[..., None] * ndtri(CORE)
    prediction = Prediction(point, quantiles).deliverable(windows)
    return Finished(prediction, prediction.quantiles)


def adaptations(windows, routed):
    return in_turn(windows, routed, "both")


def after_a_month(windows):
    return windows.scored() & (windows.issued_at > windows.issued_at[0] + 30 * DAY)[:, None]


def at_noon(truth, objective="both"):
    """Tally a forecast of 0.6, between 0.55 and 0.65, under a sky whose index is power itself."""
    return tally(np.array([[0.6], [0.55], [0.65]]), np.array([truth]), NOON.get, objective)


def test_one_miss_worked_by_hand():
    days, shifts, stretch = learn(at_noon(0.7)[None], np.array([0]))
    expected = np.zeros((7, 5))
    expected[3, 2] = (1 - 0.5) * (1.5 * 0.03 + 0.3 * 0.1) / (1 + 0.08)
    assert days == 1
    assert shifts == pytest.approx(expected.ravel(), abs=1e-5)
    assert stretch == pytest.approx(np.sqrt(np.log(0.1) / np.log((1 + 0.5) / (1 + 5))), abs=1e-4)


@pytest.mark.parametrize(("objective", "most"), [("both", 0.1), ("mae", 0.045), ("rmse", 0.125), ("pinball", 0.1)])
def test_weeks_of_wild_measurements_move_a_forecast_only_so_far(objective, most):
    _, shifts, stretch = learn(np.tile(at_noon(50, objective), (56, 1)), np.arange(56) * DAY)
    assert 0.95 * most < max(shifts) < most
    assert stretch < 4.2


def test_a_day_counts_once_however_often_it_was_forecast():
    once = learn(np.stack([at_noon(0.7), at_noon(0.58)]), np.array([0, DAY]))
    assert learn(np.stack([at_noon(0.7)] * 50 + [at_noon(0.58)]), np.array([*range(50), DAY])) == once


def test_a_bias_that_changes_with_the_time_of_day_is_taken_out(windows):
    hour_sin, late = windows.solar("hour_sin"), after_a_month(windows)
    routed = blend(windows, bias=np.where(hour_sin > 0, 0.06, -0.06))
    before, after = routed.prediction.point, adapted(windows, routed, adaptations(windows, routed)).point
    for part in (late & (hour_sin > 0.5), late & (hour_sin < -0.5)):
        assert abs((after - windows.truth())[part].mean()) < 0.3 * abs((before - windows.truth())[part].mean())


@pytest.mark.parametrize("claimed", [0.035, 0.06])
def test_intervals_that_are_too_narrow_or_too_wide_come_nearer_to_their_coverage(windows, claimed):
    routed, truth = blend(windows, spread=0.05, claimed=claimed), windows.truth()

    def off(prediction):
        low, _, high = np.moveaxis(prediction.quantiles, -1, 0)
        return abs(((low <= truth) & (truth <= high))[after_a_month(windows)].mean() - 0.9)

    assert off(adapted(windows, routed, adaptations(windows, routed))) < 0.6 * off(routed.prediction)


def test_a_forecast_counts_from_when_it_is_complete_and_for_eight_weeks(windows):
    odd = int(np.flatnonzero(windows.scored().all(axis=1))[20])
    spoiled = blend(windows, bias=0.1 * (np.arange(len(windows)) == odd)[:, None])
    pairs = zip(adaptations(windows, blend(windows)), adaptations(windows, spoiled), strict=True)
    age = windows.issued_at - windows.complete_at()[odd]
    assert [a != b for a, b in pairs] == list((age >= 0) & (age < 56 * DAY))


def test_the_hours_of_a_recognised_outage_are_not_forecast_lower():
    table = make_table(SITE, days=20)
    expected = np.nan_to_num(make_windows(SITE, table).truth())
    table.loc[table.index >= table.index[0].ceil("D") + np.timedelta64(12, "D"), "power_kw"] = 0
    windows = make_windows(SITE, table)
    band = expected[..., None] + 0.02 * ndtri(CORE)
    shifts = in_turn(windows, Finished(Prediction(expected, band), band), "both")[-1].shifts
    noon_and_two = np.reshape(shifts, (7, 5))[3:5]
    assert 0 <= noon_and_two.min() <= noon_and_two.max() < 0.02


def test_what_a_standby_answered_is_neither_tallied_nor_moved(windows):
    routed = blend(windows, bias=0.1)
    standby = routed._replace(core=np.full_like(routed.core, np.nan))
    assert not any(adaptations(windows, standby))
    moved = adapted(windows, standby, [Adaptation(9, (0.1,) * CELLS, 2.0)] * len(windows))
    np.testing.assert_array_equal(moved.point, routed.prediction.point)
    np.testing.assert_array_equal(moved.quantiles, routed.prediction.quantiles)


def test_adapted_forecasts_are_ordered_bounded_and_zero_at_night(windows):
    point, quantiles = adapted(windows, blend(windows), [Adaptation(9, (0.5,) * CELLS, 10.0)] * len(windows))
    assert (np.diff(quantiles) >= 0).all()
    assert (point.min(), point.max(), quantiles.max()) == (0, 1, 1)
    assert not quantiles[~windows.daytime()].any()
