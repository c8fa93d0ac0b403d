import numpy as np
import pytest
from scipy.special import ndtri

from pvray.experiment.learning import Routing
from pvray.models.contract import Job, Prediction
from pvray.models.member import Recipe
from pvray.routing.calibration import Calibration
from pvray.routing.ensemble import STANDBYS, Ensemble
from pvray.routing.meta_training import fit_router
from pvray.routing.track_record import recent_errors
from tests.synthetic import INTRADAY, LEVELS, make_site, make_spec, make_table, make_windows

SITE = make_site()


@pytest.fixture(scope="module")
def windows():
    return make_windows(SITE, make_table(SITE, days=90))[:-4]


def noisy(windows, spread, seed, claimed=0.02):
    point = windows.truth() + spread * np.random.default_rng(seed).normal(size=windows.truth().shape)
    return Prediction(point.astype(np.float32), (point[..., None] + claimed * ndtri(LEVELS)).astype(np.float32))


@pytest.fixture(scope="module")
def specialists(windows):
    """One member is good in the morning, one in the afternoon, and one never."""
    morning = windows.solar("hour_sin") > 0
    spreads = {"early": np.where(morning, 0.01, 0.1), "late": np.where(morning, 0.1, 0.01), "poor": 0.2}
    return {name: noisy(windows, spread, seed) for seed, (name, spread) in enumerate(spreads.items())}


@pytest.fixture(scope="module")
def ensemble(windows, specialists):
    spec, fold = make_spec(windows), np.arange(len(windows)) * 3 // len(windows)
    router = fit_router(windows, fold, specialists, spec, Routing(max_models=2), trials=2)
    standbys = {name: Recipe(family=name).fit(windows, spec, Job()) for name in STANDBYS}
    return Ensemble(spec, router, dict.fromkeys(specialists) | standbys)


def route(ensemble, specialists, windows, broken=(), **options):
    ran = []

    def run(name, positions):
        ran.append(name)
        if name in broken:
            raise RuntimeError("broken on purpose")
        if name in STANDBYS:
            return ensemble.members[name].predict(windows[positions])
        return Prediction(*(part[positions] for part in specialists[name]))

    return ensemble.route(windows, LEVELS, run=run, **options), ran


def rmse(windows, point):
    return np.sqrt(np.square(point - windows.truth())[windows.scored()].mean())


def test_the_router_learns_whom_to_trust_when_and_runs_only_those(windows, specialists, ensemble):
    routed, ran = route(ensemble, specialists, windows)
    mean_of_the_good = (specialists["early"].point + specialists["late"].point) / 2
    assert ensemble.router.plan.policy == "team"
    assert ensemble.router.plan.policies.shrunk_sharpness > 0
    assert rmse(windows, routed.prediction.point) < 0.5 * rmse(windows, mean_of_the_good)
    assert sorted(ran) == ["early", "late"]


def test_among_equals_the_router_stays_with_the_mean(windows):
    members = {name: noisy(windows, 0.05, seed) for seed, name in enumerate("abcd")}
    fold = np.arange(len(windows)) * 3 // len(windows)
    router = fit_router(windows, fold, members, make_spec(windows), Routing(), trials=1)
    weights = router.weights(windows, router.expected_errors(windows), np.ones((len(windows), 4), bool))
    weights = weights[windows.solar("elevation") > 20]
    assert (router.plan.policies.shrunk_sharpness, router.plan.uses_recent_errors) == (0, False)
    np.testing.assert_allclose(weights, 0.25, atol=0.03)


def test_a_member_that_fails_is_replaced_and_named(windows, specialists, ensemble):
    routed, _ = route(ensemble, specialists, windows, broken={"early"})
    assert routed.failed[:, 0].any()
    assert not routed.weights[..., 0][windows.daytime()].any()
    assert np.isfinite(routed.prediction.quantiles).all()


def test_with_every_member_down_the_physical_model_answers(windows, specialists, ensemble):
    routed, _ = route(ensemble, specialists, windows, broken=set(specialists))
    np.testing.assert_array_equal(routed.weights[windows.daytime()][:, list(ensemble.members).index("physical")], 1)


def test_without_weather_smart_persistence_answers_if_no_member_was_tried_so(specialists, ensemble):
    missing_weather = make_windows(SITE, make_table(SITE, days=5).assign(ghi_forecast=np.nan))
    assert route(ensemble, specialists, missing_weather)[1] == ["smart-persistence"]


def test_forecasts_are_ordered_bounded_and_zero_at_night(windows, specialists, ensemble):
    point, quantiles = route(ensemble, specialists, windows, member="poor")[0].prediction
    assert (np.diff(quantiles) >= 0).all()
    assert (point.min(), quantiles.min(), quantiles.max()) == (0, 0, 1)
    assert not quantiles[~windows.daytime()].any()


@pytest.mark.parametrize("wanted", [(0.05, 0.95), (0.2, 0.7)])
def test_calibration_repairs_overconfidence_on_new_data_at_any_levels(windows, wanted):
    spread = 0.02 + 0.02 * windows.lead_hours()
    calibration = Calibration.fit(windows, noisy(windows, spread, 1).quantiles, LEVELS)
    quantiles = calibration.apply(windows, noisy(windows, spread, 2).quantiles, LEVELS, wanted)
    below = (windows.truth()[..., None] <= quantiles)[windows.scored()].mean(axis=0)
    assert below == pytest.approx(wanted, abs=0.03)


def test_calibration_leaves_the_median_where_the_members_put_it(windows):
    biased = noisy(windows, 0.05, 1).quantiles + 0.03
    quantiles = Calibration.fit(windows, biased, LEVELS).apply(windows, biased, LEVELS, (0.05, 0.5, 0.95))
    truth, scored = windows.truth(), windows.scored()
    np.testing.assert_allclose(quantiles[..., 1], biased[..., LEVELS.index(0.5)], atol=1e-6)
    assert ((quantiles[..., 0] <= truth) & (truth <= quantiles[..., 2]))[scored].mean() == pytest.approx(0.9, abs=0.02)


def test_the_large_misses_of_the_oldest_fold_do_not_widen_the_intervals(windows):
    fold = np.arange(len(windows)) * 3 // len(windows)
    member = noisy(windows, np.where(fold == 0, 0.2, 0.02)[:, None], 1)
    router = fit_router(windows, fold, {"only": member}, make_spec(windows), Routing(), trials=1)
    low, high = np.moveaxis(router.calibration.apply(windows, member.quantiles, LEVELS, (0.05, 0.95)), -1, 0)
    assert (high - low)[windows.scored()].mean() == pytest.approx(2 * 1.645 * 0.02, rel=0.1)


@pytest.mark.parametrize(
    ("policy", "recent_power", "used"), [("shrunk", True, True), ("shrunk", False, False), ("team", True, False)]
)
def test_recent_errors_are_used_where_they_help_and_are_known_without_running_everyone(policy, recent_power, used):
    task = INTRADAY.model_copy(update={"recent_power": recent_power})
    windows = make_windows(SITE, make_table(SITE, days=150), task, weather=False)[:-4]
    spell = (windows.issued_at // (11 * 86400) % 2 == 0)[:, None]
    members = {name: noisy(windows, np.where(spell == at, 0.01, 0.1), at) for at, name in enumerate("ab")}
    fold = np.arange(len(windows)) * 3 // len(windows)
    router = fit_router(windows, fold, members, make_spec(windows), Routing(policy=policy), trials=1)
    assert router.plan.adapts == recent_power
    assert router.plan.uses_recent_errors == used


def test_recent_errors_count_only_forecasts_that_are_complete(windows):
    points = windows.truth()[None] + 0.1
    turn = 500
    points[:, turn:] += 0.4
    known = recent_errors(windows, points)[:, 0]
    still_unseen = windows.issued_at < windows.complete_at()[turn]
    assert np.isnan(known[0])
    assert known[still_unseen][20:] == pytest.approx(0.1)
    assert known[-1] == pytest.approx(0.5)
