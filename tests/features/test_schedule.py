from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pvray.errors import UserError
from pvray.experiment.task import Task
from pvray.features.schedule import issue_times, most_steps, plan_issues
from pvray.features.timeline import stamps
from tests.synthetic import make_site

NEXT_DAY = Task(issue_at="10:00", covers="next_day")


def at(text):
    return int(pd.Timestamp(text).timestamp())


def targets(task, site, issued_at):
    issues = plan_issues(task, site, np.array([at(issued_at)]))
    times = stamps(issues.first[0] + np.arange(issues.length[0]) * site.step_seconds).tz_convert(site.timezone)
    return [f"{time:%d %H:%M}" for time in times], issues.origin[0]


@pytest.mark.parametrize(
    ("label", "origin", "first"),
    [("instant", "10:00", "10:15"), ("ending", "10:00", "10:15"), ("beginning", "09:45", "10:00")],
)
def test_the_first_target_follows_the_last_complete_measurement(label, origin, first):
    site = make_site(step=timedelta(minutes=15), interval_label=label, timezone="UTC")
    times, last_known = targets(Task(every="1h", horizon="1h"), site, "2024-06-01T10:00Z")
    assert (last_known, times[0], len(times)) == (at(f"2024-06-01T{origin}Z"), f"01 {first}", 4)


@pytest.mark.parametrize(
    ("issued_at", "hours"), [("2024-03-30T09:00Z", 23), ("2024-10-26T08:00Z", 25), ("2024-06-01T08:00Z", 24)]
)
@pytest.mark.parametrize(
    ("label", "first", "last"),
    [("instant", "00:00", "23:00"), ("beginning", "00:00", "23:00"), ("ending", "01:00", "00:00")],
)
def test_the_next_day_has_as_many_hours_as_its_clock(issued_at, hours, label, first, last):
    times, _ = targets(NEXT_DAY, make_site(interval_label=label), issued_at)
    assert (len(times), times[0][3:], times[-1][3:]) == (hours, first, last)


def test_a_daily_issue_time_follows_daylight_saving():
    times = issue_times(NEXT_DAY, make_site(), at("2024-03-30T00:00Z"), at("2024-03-31T23:00Z"))
    assert list(times) == [at("2024-03-30T09:00Z"), at("2024-03-31T08:00Z")]


def test_regular_issues_fall_on_the_plants_own_hours():
    site = make_site(timezone="Asia/Kolkata", phase_seconds=1800)
    times = issue_times(Task(every="6h", horizon="6h"), site, at("2024-01-01T00:00Z"), at("2024-01-01T12:00Z"))
    assert list(times) == [at("2024-01-01T06:00+05:30"), at("2024-01-01T12:00+05:30")]


def test_a_horizon_that_is_no_whole_number_of_steps_is_refused():
    with pytest.raises(UserError, match=r"90min is not a whole number of roof's steps of 1h"):
        most_steps(Task(every="1h", horizon="90min"), make_site())
