import numpy as np
import pytest

from pvray.evaluation.conditions import clear_sky_index, conditions, weather_type
from pvray.experiment.task import Task
from tests.synthetic import make_site, make_table, make_windows


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        ([0.9, 0.92, 0.9], "stable"),
        ([0.1, 0.15, 0.1], "stable"),
        ([0.9, 0.7, 0.8], "fluctuating"),
        ([0.7, 0.7, 0.3, 0.3], "abrupt"),
        ([0.9, np.nan, 0.2], "abrupt"),
        ([np.nan, 0.5], "unclassed"),
    ],
)
def test_a_day_is_classed_by_the_steps_of_its_clear_sky_index(index, expected):
    assert weather_type(np.array(index)) == expected


def test_the_clear_sky_index_is_unknown_under_a_low_sun():
    np.testing.assert_allclose(
        clear_sky_index(np.array([0.0, 0.1, 0.4]), np.array([0, 0.1, 0.8])), [np.nan, np.nan, 0.5]
    )


@pytest.mark.parametrize(("latitude", "seasons"), [(35, ("winter", "spring")), (-35, ("summer", "autumn"))])
def test_days_and_seasons_are_those_of_the_plants_clock_and_hemisphere(latitude, seasons):
    site = make_site(latitude=latitude, longitude=150.0, timezone="UTC+10")
    windows = make_windows(site, make_table(site, days=4, start="2024-02-27"))
    when, time = conditions(windows), windows.time()[windows.scored()].astype("datetime64[s]")
    march = time >= np.datetime64("2024-02-29T14:00")
    np.testing.assert_array_equal(when.day, (time + np.timedelta64(10, "h")).astype("datetime64[D]"))
    assert (set(when.season[~march]), set(when.season[march])) == ({seasons[0]}, {seasons[1]})


def test_quarter_hours_fall_into_lead_hours_and_clock_hours_of_their_own_forecast():
    site = make_site(step="15min", interval_label="ending")
    windows = make_windows(site, make_table(site, days=2), Task(every="1h", horizon="2h"))
    when = conditions(windows[np.flatnonzero(windows.scored().all(axis=1))[:2]])
    assert when.lead_hours.tolist() == [1, 1, 1, 1, 2, 2, 2, 2] * 2
    assert np.unique(when.hour, return_inverse=True)[1].tolist() == [0] * 4 + [1] * 4 + [2] * 4 + [3] * 4


def test_only_the_day_with_a_sudden_cloud_is_abrupt():
    site = make_site()
    windows = make_windows(site, make_table(site, days=3))
    windows.flat.truth[:] = 0.8 * windows.flat.past[:, -1]
    windows.flat.truth[windows.rows[windows.time() == np.datetime64("2024-03-02T11:00", "s").astype(int)]] = 0.05
    when = conditions(windows[windows.issued_at < np.datetime64("2024-03-03T20:00", "s").astype(int)])
    assert set(zip(when.day.astype(str), when.weather, strict=True)) == {
        ("2024-03-01", "stable"),
        ("2024-03-02", "abrupt"),
        ("2024-03-03", "stable"),
    }
