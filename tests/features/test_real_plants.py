"""Windows of plants that are late, change size, are capped, or have several arrays."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pvlib
import pytest

from pvray import sky as skies
from pvray.data.site.size_changes import SizeRecord
from pvray.experiment.task import Task
from pvray.features.rows import rows
from pvray.features.timeline import seconds
from pvray.models.contract import Job, Prediction
from pvray.models.member import Recipe
from pvray.routing.shade import under_shade
from pvray.routing.snow import snow_risk, under_snow
from pvray.site import PRESENT_RULES, Array
from pvray.sky import sky
from tests.synthetic import LEVELS, make_site, make_spec, make_table, make_timeline, make_windows

SITE = make_site(rules=PRESENT_RULES, latitude=35.0)
DAY_AHEAD = Task(issue_at="10:00", covers="next_day")
CHANGE = pd.Timestamp("2024-04-20T00:00Z")
TABLE = make_table(SITE, days=110, seed=1)


def at(time):
    return int(pd.Timestamp(time).timestamp())


def scaled(factor, days=999):
    changed = (TABLE.index >= CHANGE) & (TABLE.index < CHANGE + timedelta(days))
    return TABLE.assign(power_kw=TABLE.power_kw * np.where(changed, factor, 1))


def physical(windows, until=CHANGE):
    return Recipe(family="physical").fit(windows[windows.complete_at() < at(until)], make_spec(windows), Job())


def bias(windows, first, last):
    """Of the physical model from one day after the change to another, beyond its bias on the unchanged plant."""
    days, shares = (windows.time() - at(CHANGE)) / 86400, []
    for each in (windows, make_windows(SITE, TABLE, DAY_AHEAD)):
        use = each.scored() & (days >= first) & (days < last)
        shares.append(physical(each).predict(each).point[use].sum() / each.truth()[use].sum())
    return shares[0] / shares[1] - 1


def test_a_plant_that_stays_the_same_keeps_its_size():
    assert make_timeline(SITE, TABLE).sizes.changes == ()
    north = SITE.model_copy(update={"latitude": 52.0})  # in spring, with no history before it
    assert not any(make_timeline(north, make_table(north, 44, seed=seed)).sizes.changes for seed in range(12))


@pytest.mark.parametrize("factor", [1.6, 3.0])
def test_growth_that_nobody_stated_is_followed(factor):
    assert abs(bias(make_windows(SITE, scaled(factor), DAY_AHEAD), 10, 50)) < 0.05
    assert bias(make_windows(make_site(latitude=35.0), scaled(factor), DAY_AHEAD), 10, 50) < -0.25


@pytest.mark.parametrize("factor", [1.25, 1.35])
def test_modest_growth_is_followed_too_but_not_by_an_older_bundle(factor):
    assert abs(bias(make_windows(SITE, scaled(factor), DAY_AHEAD), 28, 55)) < 0.05
    older = SITE.model_copy(update={"rules": PRESENT_RULES.model_copy(update={"weighs_size_changes": False})})
    assert make_timeline(older, scaled(1.25)).sizes.changes == ()


@pytest.mark.parametrize(("first", "last"), [("2024-03-01", "2024-04-10"), ("2024-04-20", "2024-05-10")])
def test_dull_weeks_that_were_forecast_are_no_change_of_size(first, last):
    table = TABLE.copy()
    table.loc[first:last, "power_kw"] *= 0.55
    assert make_timeline(SITE, table).sizes.changes
    as_forecast = table.assign(ghi_forecast=TABLE.ghi_forecast * (table.power_kw / TABLE.power_kw).fillna(1))
    assert make_timeline(SITE, as_forecast).sizes.changes == ()


def test_a_loss_is_followed_down_and_up_again():
    windows = make_windows(SITE, scaled(0.5, days=30), DAY_AHEAD)
    assert abs(bias(windows, 10, 30)) < 0.08
    assert abs(bias(windows, 38, 60)) < 0.05


def test_a_change_is_known_only_from_past_days_however_they_arrive():
    whole = make_timeline(SITE, scaled(1.6)).sizes
    found_at = whole.changes[0].found_at
    assert 3 <= (found_at - at(CHANGE)) / 86400 <= 9
    record = SizeRecord()
    for end in pd.date_range("2024-03-10", TABLE.index[-1].tz_localize(None), freq="5D", tz="UTC"):
        record = make_timeline(SITE, scaled(1.6)[end - timedelta(9) : end], sizes=record, now=at(end)).sizes
        assert record.changes == whole.changes[: whole.known_at(np.array(at(end)))]
    before, plain = (make_windows(SITE, table, DAY_AHEAD) for table in (scaled(1.6), TABLE))
    assert (before[before.issued_at < found_at].size() == 1).all()
    # Once it is known, the week before the change is seen at its own size too.
    later = np.flatnonzero(before.issued_at >= found_at)[:3]
    np.testing.assert_allclose(before[later].past(48)[..., 0], plain[later].past(48)[..., 0], rtol=0.15)


def test_a_dated_capacity_holds_at_once():
    site = SITE.model_copy(update={"capacity_kw": 16, "limit_kw": 16, "capacities": ((0, 10), (at(CHANGE), 16))})
    windows = make_windows(site, scaled(1.6), DAY_AHEAD)
    assert abs(bias(windows, 0, 5)) < 0.005


def test_a_plateau_is_truth_and_bounds_every_forecast():
    limit = 2.7
    site = SITE.model_copy(update={"limits": ((at("2024-03-10T00:00Z"), limit), (at(CHANGE), None))})
    capped = (TABLE.index >= "2024-03-10") & (TABLE.index < CHANGE)
    windows = make_windows(site, TABLE.assign(power_kw=TABLE.power_kw.mask(capped, TABLE.power_kw.clip(upper=limit))))
    inside = np.isin(windows.time(), seconds(TABLE.index[capped]))
    upper, truth = windows.in_kw(physical(windows).predict(windows).quantiles[..., -1]), windows.in_kw(windows.truth())
    assert np.isfinite(truth[inside]).all()
    assert upper[inside].max() == truth[inside].max() == limit
    assert (upper[inside & (truth == limit)] == limit).mean() > 0.95
    assert upper[~inside].max() > 2 * limit


def test_a_planned_outage_is_truth_but_leaves_no_trace_in_later_forecasts():
    limits = ((at(CHANGE), 0.001), (at(CHANGE + timedelta(5)), None))
    windows = make_windows(SITE.model_copy(update={"limits": limits}), scaled(0, days=5), DAY_AHEAD)
    during = windows.present() & (windows.time() >= limits[0][0]) & (windows.time() < limits[1][0])
    assert (windows.truth()[during] == 0).all()
    assert not windows.learnable()[during].any()
    assert not snow_risk(windows).any()
    for_years = SITE.model_copy(update={"limits": ((0, 3.0), (at(CHANGE), None))})
    assert np.isinf(for_years.passing_limit_kw(windows.time())).all()


def test_a_dated_orientation_holds_from_its_date():
    east, west = (Array(tilt=50, azimuth=100),), (Array(tilt=50, azimuth=260),)
    turned = SITE.model_copy(update={"arrays": west, "dated_arrays": ((0, east), (at(CHANGE), west))})
    before, after = (make_table(SITE.model_copy(update={"arrays": each}), days=60) for each in (east, west))
    table = make_table(turned, days=60)
    pd.testing.assert_frame_equal(table, pd.concat([before[before.index < CHANGE], after[after.index >= CHANGE]]))
    errors = []
    for site in (turned, SITE.model_copy(update={"arrays": east})):
        windows = make_windows(site, table, DAY_AHEAD)
        since = windows.scored() & (windows.time() >= at(CHANGE))
        errors.append(np.abs(physical(windows).predict(windows).point - windows.truth())[since].mean())
    assert errors[0] < 0.4 * errors[1]


def test_new_shade_is_followed_within_a_week_and_only_where_it_falls():
    sun = sky(SITE, at(TABLE.index[0]), len(TABLE))
    behind_tree = (sun.azimuth > 225) & (TABLE.index >= CHANGE)
    windows = make_windows(SITE, TABLE.assign(power_kw=TABLE.power_kw * np.where(behind_tree, 0.3, 1)), DAY_AHEAD)
    raw = physical(windows).predict(windows)
    bounded = under_shade(windows, raw).point
    shaded = np.isin(windows.time(), seconds(TABLE.index[behind_tree]))
    later = shaded & (windows.time() > at(CHANGE + timedelta(9))) & (windows.solar("clear_power") > 0.2)
    assert bounded[later].sum() == pytest.approx(windows.truth()[later].sum(), rel=0.2)
    assert raw.point[later].sum() > 2.5 * windows.truth()[later].sum()
    assert bounded[~shaded].sum() == pytest.approx(raw.point[~shaded].sum(), rel=0.005)


def test_a_throttled_plant_learns_the_power_that_it_could_give_and_is_scored_on_readings_alone():
    made_today = TABLE.power_kw.groupby(TABLE.index.date).cumsum()
    table = TABLE.assign(power_kw=TABLE.power_kw.mask((made_today > 14) & (TABLE.power_kw > 0.5)))
    site = SITE.model_copy(update={"throttled_until": at(CHANGE)})
    windows, free = make_windows(site, table, DAY_AHEAD), make_windows(SITE, TABLE, DAY_AHEAD)
    past = windows.time() < at(CHANGE)
    assert np.nansum(windows.truth()[past]) == pytest.approx(np.nansum(free.truth()[past]), rel=0.08)
    np.testing.assert_array_equal(windows.truth()[~past], make_windows(SITE, table, DAY_AHEAD).truth()[~past])
    assert not windows.learnable()[~past].any()


def test_latency_moves_the_inputs_back_and_leaves_the_targets():
    prompt, late = (make_windows(SITE.model_copy(update={"latency_seconds": s}), TABLE[:400]) for s in (0, 7200))
    np.testing.assert_array_equal(late.time(), prompt.time())
    np.testing.assert_array_equal(late.past(5), prompt.past(7)[:, :5])
    np.testing.assert_array_equal(late.complete_at(), prompt.complete_at() + 7200)
    assert (list(late.lead_hours()[9]), list(late.hours_ahead()[9])) == ([3, 4, 5, 6], [1, 2, 3, 4])


def test_a_feed_that_lags_unannounced_gives_the_features_of_a_stated_latency():
    now = "2024-03-15T13:00Z"
    lagging = TABLE[:now].assign(power_kw=TABLE.power_kw[: pd.Timestamp(now) - timedelta(hours=2)])
    stated = SITE.model_copy(update={"latency_seconds": 7200})
    unannounced, known = make_windows(SITE, lagging)[-1:], make_windows(stated, TABLE[:now])[-1:]
    np.testing.assert_array_equal(rows(unannounced), rows(known))


def test_arrays_add_up_and_a_tracker_follows_pvlib():
    def clear(**keys):
        return sky(make_site(**keys), at("2024-06-01T00:00Z"), 24)

    both = clear(arrays=(Array(share=0.6, tilt=30, azimuth=90), Array(share=0.4, tilt=50, azimuth=270)))
    parts = 0.6 * clear(azimuth=90).clear_poa + 0.4 * clear(tilt=50, azimuth=270).clear_poa
    np.testing.assert_allclose(both.clear_poa, parts, atol=0.01)
    tracker = clear(arrays=(Array(tracking="single_axis"),))
    up = tracker.elevation > 5
    aoi = pvlib.tracking.singleaxis(90 - tracker.elevation[up], tracker.azimuth[up], max_angle=60, backtrack=False)[
        "aoi"
    ]
    np.testing.assert_allclose(tracker.cos_incidence[up], np.cos(np.radians(aoi)), atol=0.005)
    assert clear(arrays=(Array(tracking="dual_axis", max_angle=90),)).cos_incidence[up] == pytest.approx(1)


def test_the_physical_model_gains_from_knowing_the_tracker():
    tracker = SITE.model_copy(update={"arrays": (Array(tracking="single_axis"),)})
    table, errors = make_table(tracker, days=60), []
    for site in (tracker, SITE):
        windows = make_windows(site, table, DAY_AHEAD)
        errors.append(np.abs(physical(windows).predict(windows).point - windows.truth())[windows.scored()].mean())
    assert errors[0] < 0.8 * errors[1]


def test_the_sky_of_every_served_plant_stays_in_the_cache():
    sites = [make_site(latitude=at / 10) for at in range(520)]
    skies.remember_skies(sites)
    assert skies._cached_block.cache_info().maxsize >= 2 * len(sites)


def test_days_without_output_take_the_low_quantiles_to_zero_until_it_is_back():
    windows = make_windows(SITE, scaled(0, days=7), DAY_AHEAD)
    days = (windows.issued_at - at(CHANGE)) // 86400
    risky = snow_risk(windows).any(axis=1)
    assert set(days[risky]) == set(range(1, 7))
    even = Prediction(np.ones(windows.rows.shape), np.ones((*windows.rows.shape, len(LEVELS))))
    point, quantiles = (part[risky][:, 12] for part in under_snow(windows, even, LEVELS))
    assert (quantiles[:, :2] == 0).all()
    assert (quantiles[:, -1] > 0.99).all()
    assert (point < 0.5).all()
    released = replace(windows, layout=windows.layout.model_copy(update={"allows_for_snow": False}), derived={})
    assert not snow_risk(released).any()


@pytest.mark.parametrize(("temp_air", "risky"), [(-8, True), (12, False)])
def test_snow_in_the_forecast_is_a_risk_unless_it_slides_off(temp_air, risky):
    night = (TABLE.index >= "2024-03-20T00:00Z") & (TABLE.index < "2024-03-20T03:00Z")
    table = TABLE[:600].assign(snowfall=night[:600] * 1.5, temp_forecast=temp_air)
    windows = make_windows(SITE, table, DAY_AHEAD)
    assert bool(snow_risk(windows)[windows.time() == at("2024-03-20T12:00Z")].item() > 0.2) == risky
    assert not snow_risk(windows)[windows.time() < at("2024-03-20T00:00Z")].any()
