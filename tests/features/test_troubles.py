"""A trouble laid on a window must leave what a request with that trouble has, or members learn the wrong thing."""

import numpy as np
import pandas as pd
import pytest

from pvray.experiment.task import Task
from pvray.features.rows import row_names, rows
from pvray.features.troubles import SILENT_DAYS, TROUBLES, in_trouble, possible_troubles, trouble_sample
from pvray.routing.situations import SITUATIONS, History, Presence, Weather
from pvray.site import PRESENT_RULES
from tests.synthetic import INTRADAY, make_site, make_table, make_windows

SITE = make_site(rules=PRESENT_RULES)
TABLE = make_table(SITE, days=20)
NOW = pd.Timestamp("2024-03-16T09:00Z")
DAY_AHEAD = Task(issue_at="10:00", covers="next_day")
MEASURED, FORECAST = ["power_kw", "ghi"], ["ghi_forecast", "temp_forecast"]
REQUESTS = {
    "weather-down": (FORECAST, NOW),
    "only-irradiance": (["ghi", "temp_forecast"], None),
    "meter-silent": (MEASURED, NOW - pd.Timedelta(days=SILENT_DAYS)),
    "no-history": (MEASURED, None),
}


def window(task, columns=(), after=None):
    table = TABLE.copy()
    table.loc[table.index > (after or table.index[0] - pd.Timedelta("1h")), list(columns)] = np.nan
    windows = make_windows(SITE, table, task)
    return windows[windows.issued_at == NOW.timestamp()]


@pytest.mark.parametrize("task", [INTRADAY, DAY_AHEAD])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_trouble_laid_on_a_window_reads_as_a_request_that_has_it(trouble, task):
    whole, real = window(task), window(task, *REQUESTS[trouble])
    laid = in_trouble(whole, trouble)
    assert not np.array_equal(rows(whole), rows(real), equal_nan=True)
    # Without a forecast of it, the cells are taken to be in air of 20 °C. A laid trouble leaves them as they were.
    tolerance = 0.06 if trouble == "only-irradiance" else 1e-5
    for at, name in enumerate(row_names(whole.layout)):
        np.testing.assert_allclose(
            rows(laid)[..., at], rows(real)[..., at], tolerance, 1e-6 + tolerance / 4, err_msg=name
        )
    np.testing.assert_array_equal(laid.past(120)[..., 0], real.past(120)[..., 0])
    np.testing.assert_array_equal(Presence.of(laid), Presence.of(real))
    np.testing.assert_array_equal(laid.truth(), whole.truth())


@pytest.mark.parametrize(
    ("trouble", "history", "weather", "silent_hours"),
    [
        (None, History.FRESH, Weather.WHOLE, 0),
        ("weather-down", History.FRESH, Weather.NONE, 0),
        ("only-irradiance", History.FRESH, Weather.PARTIAL, 0),
        ("meter-silent", History.OLD, Weather.WHOLE, 96),
        ("no-history", History.NONE, Weather.WHOLE, 168),
    ],
)
def test_the_router_sees_what_is_present_and_how_old_it_is(trouble, history, weather, silent_hours):
    presence = Presence.of(window(DAY_AHEAD, *REQUESTS.get(trouble, ())), is_new=np.array([True]))
    assert SITUATIONS[presence.situation[0, 12]] == (True, history, weather)
    assert presence.silent_hours[0, 12] == silent_hours


def test_a_night_is_no_silence():
    windows = make_windows(SITE, TABLE)[12:]
    assert not Presence.of(windows).silent_hours.any()


def test_a_sample_has_only_the_troubles_that_take_something_from_the_run():
    windows = make_windows(SITE, TABLE, weather=False)[100:]
    assert possible_troubles(windows.layout) == ["meter-silent", "no-history"]
    sample = trouble_sample(windows, seed=0)
    assert len(sample) == 2 * windows.scored().any(axis=1).sum()
    assert (sample.index["meter_gap"] > 0).all()
    assert not sample.index["weather_gap"].any()
