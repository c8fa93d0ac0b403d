from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from pvray.experiment.task import Task
from pvray.features.timeline import seconds
from pvray.features.windows import Windows
from pvray.forecasting.totals import totals_table
from pvray.forecasting.trajectories import Steps
from pvray.models.contract import Prediction
from pvray.routing.dependence import Dependence
from pvray.routing.error_correlation import FITTING_LEVELS, Group, TotalsPlan, fit_totals
from tests.synthetic import make_site, make_table, make_windows

BOUNDS = (0.05, 0.95)


def test_the_dependence_that_made_the_errors_is_found():
    sites = [make_site(name, longitude=11 + east) for name, east in zip("abcd", (0, 0.1, 1, 3), strict=True)]
    task = Task(issue_at="10:00", covers="next_day")
    parts = [make_windows(site, make_table(site, days=300), task) for site in sites]
    true = Dependence(lasting_share=0.7, lasting_hours=30, passing_hours=0.5, passing_shared=0.1, reach_km=100)
    scores = np.vstack([true.of_plant(site, parts[0].layout.steps, len(parts[0]), 1).T for site in sites])
    windows = Windows.join(parts)
    median = windows.truth() - 0.02 * scores
    plan = fit_totals(windows, Prediction(median, median[..., None] + 0.02 * ndtri(FITTING_LEVELS)), {"all": "abcd"})
    hours = np.array([0, 1, 3, 8])
    for km in (None, 7, 75, 220):
        np.testing.assert_allclose(plan.dependence.correlation(hours, km), true.correlation(hours, km), atol=0.1)


def steps_of(site, first, hours, kw=2.0):
    time = seconds(pd.date_range(first, periods=timedelta(hours=hours) // site.step, freq=site.step))
    point = np.full(len(time), kw)
    return Steps(site, np.full(len(time), time[0] - 3600), time, point, point[:, None] * [0.5, 1.5], point + 1)


@pytest.mark.parametrize(("label", "first"), [("beginning", "2024-03-30T23:00Z"), ("ending", "2024-03-30T23:15Z")])
def test_only_whole_local_days_are_totalled_and_a_short_one_has_23_hours(label, first):
    site = make_site(step=timedelta(minutes=15), interval_label=label)
    table = totals_table([steps_of(site, first, 46)], TotalsPlan(dependence=None, across_steps=0.25), BOUNDS)
    (day,) = table.itertuples(index=False)
    assert day[:2] == ("roof", "day")
    assert (day.time, day.forecast_kwh, day.actual_kwh) == (pd.Timestamp("2024-03-30T23:00Z"), 46, 69)
    half_width = 23 * np.sqrt(0.25 + 0.75 / 92)
    assert day[-2:] == pytest.approx((46 - half_width, 46 + half_width))


def test_a_groups_points_add_up_and_it_needs_all_of_its_plants():
    plants = [steps_of(make_site(name), "2024-06-01T22:00Z", 24, kw) for name, kw in (("a", 3), ("b", 4))]
    groups = {"both": Group(plants=("a", "b"), across_plants=0), "more": Group(plants=("a", "c"))}
    table = totals_table(plants, TotalsPlan(dependence=None, groups=groups), BOUNDS).set_index(["name", "span"])
    assert list(table.index.unique()) == [("a", "day"), ("b", "day"), ("both", "step"), ("both", "day")]
    assert list(table.forecast_kwh[table.index.get_level_values("span") == "day"]) == [72, 96, 168]
    assert list(table[table.index == ("both", "step")].iloc[0][["q0.05", "forecast_kwh", "q0.95"]]) == [4.5, 7, 9.5]
