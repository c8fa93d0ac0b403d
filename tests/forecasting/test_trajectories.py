import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from pvray.errors import UserError
from pvray.features.timeline import seconds
from pvray.forecasting.totals import totals_table
from pvray.forecasting.trajectories import Steps, trajectories_of
from pvray.routing.dependence import Dependence, place_km
from pvray.routing.error_correlation import Group, TotalsPlan
from pvray.site import Derating
from tests.synthetic import LEVELS, make_site

DEPENDENCE = Dependence()
TIME = seconds(pd.date_range("2024-06-01T22:00Z", periods=24, freq="1h"))
DAYTIME = (np.arange(24) >= 6) & (np.arange(24) < 20)


def day_of(site, kw=5.0, spread=1.0, levels=LEVELS, issued_at=TIME[0] - 3600):
    point = site.derated(TIME, kw * DAYTIME)
    bands = [site.derated(TIME, np.clip(kw + spread * ndtri(level), 0, 10) * DAYTIME) for level in levels]
    return Steps(site, np.full(24, issued_at), TIME, point, np.column_stack(bands), point)


def drawn(site, count=1000, **day):
    return trajectories_of(day_of(site, **day), day.get("levels", LEVELS), DEPENDENCE, count)


@pytest.mark.parametrize("levels", [LEVELS, (0.1, 0.9)])
def test_each_step_follows_its_quantiles(levels):
    found = np.quantile(drawn(make_site(), levels=levels)[:, DAYTIME], LEVELS)
    np.testing.assert_allclose(found, 5 + ndtri(LEVELS), atol=0.1)


def test_errors_go_together_in_time_and_with_the_nearness_of_plants():
    here, near, far = make_site("here"), make_site("near", longitude=11.1), make_site("far", longitude=16)
    own = drawn(here)
    for hours in (1, 6):
        expected = DEPENDENCE.correlation(hours)
        assert np.corrcoef(own[:, 10], own[:, 10 + hours])[0, 1] == pytest.approx(expected, abs=0.08)
    for other in (near, far):
        expected = DEPENDENCE.correlation(0, np.linalg.norm(place_km(here) - place_km(other)))
        assert np.corrcoef(own[:, 12], drawn(other)[:, 12])[0, 1] == pytest.approx(expected, abs=0.08)


def test_a_trajectory_depends_on_its_issue_time_and_not_on_how_many_are_asked_for():
    site = make_site()
    np.testing.assert_allclose(drawn(site, 3), drawn(site, 40)[:3], atol=1e-5)
    assert np.abs(drawn(site, 3) - drawn(site, 3, issued_at=TIME[0])).max() > 0.5


def test_they_keep_to_the_night_the_limits_and_the_availability():
    planned = (Derating(TIME[8], TIME[10], 0), Derating(TIME[10], TIME[12], 4))
    kw = drawn(make_site(availability=planned), kw=6, spread=2)
    assert kw.min(axis=0)[12] == 0
    assert list(kw.max(axis=0)[[0, 8, 9, 10, 11, 12, 23]]) == [0, 0, 0, 4, 4, 10, 0]
    assert drawn(make_site(limits=((0, 7.0),))).max() == 7


def test_the_bands_of_days_and_groups_are_those_of_the_summed_trajectories():
    sites = [make_site("a"), make_site("b", longitude=12)]
    plan = TotalsPlan(groups={"both": Group(plants=("a", "b"))})
    table = totals_table(map(day_of, sites), plan, LEVELS).set_index(["name", "span"]).sort_index()
    first, second = map(drawn, sites)
    for name, kw in (("a", first), ("both", first + second)):
        band = table.loc[[(name, "day")], ["q0.05", "q0.95"]].iloc[0]
        assert np.ptp(band) == pytest.approx(np.ptp(np.quantile(kw.sum(axis=1), [0.05, 0.95])), rel=0.1)
    noon = table.loc[[("both", "step")], ["q0.05", "q0.95"]].iloc[12]
    np.testing.assert_allclose(noon, np.quantile((first + second)[:, 12], [0.05, 0.95]), atol=0.35)


@pytest.mark.parametrize("count", [0, -1, 1001, 2.5, True])
def test_a_number_out_of_range_is_refused(count):
    with pytest.raises(UserError, match="a whole number from 1 to 1000"):
        drawn(make_site(), count)


@pytest.mark.parametrize("level", [0.3, 0.5])
def test_a_single_quantile_has_a_daily_total_but_no_trajectories(level):
    steps = day_of(make_site(), levels=(level,))
    (energy,) = totals_table([steps], TotalsPlan(), (level,))[f"q{level}"]
    assert steps.quantiles.sum() <= energy <= steps.point.sum()
    with pytest.raises(UserError, match=r"one under 0\.5 and one above"):
        drawn(make_site(), levels=(level,))
