from datetime import timedelta

import numpy as np
import pandas as pd
import pvlib
import pytest

from pvray.experiment.cleaning import Cleaning
from pvray.experiment.task import Task
from pvray.features.layout import Layout
from pvray.features.rows import row_names, rows
from pvray.features.solar import index_scale
from pvray.features.timeline import Readings, build_timeline, seconds, span_needed
from pvray.features.windows import Windows, static_names
from pvray.site import PRESENT_RULES
from pvray.sky import sky
from tests.synthetic import INTRADAY, make_site, make_table, make_windows

NEXT_DAY = Task(issue_at="10:00", covers="next_day")
FILLING = Cleaning.model_validate({"fill": "linear"})
NOW = pd.Timestamp("2024-03-20T09:00Z")


def inputs(windows):
    return np.hstack([rows(windows).reshape(len(windows), -1), windows.past(48).reshape(len(windows), -1)])


@pytest.mark.parametrize("label", ["instant", "beginning", "ending"])
@pytest.mark.parametrize("task", [INTRADAY, NEXT_DAY])
@pytest.mark.parametrize("cleaning", [Cleaning(), FILLING])
def test_no_input_depends_on_a_later_measurement(label, task, cleaning):
    site = make_site(interval_label=label)
    table = make_table(site, days=25)
    table.loc[NOW - pd.Timedelta("1h") : NOW, ["power_kw", "ghi"]] = np.nan
    changed = table.copy()
    changed.loc[changed.index + pd.Timedelta(seconds=site.seconds_to_complete) > NOW, ["power_kw", "ghi"]] *= 0.5
    before, after = (make_windows(site, data, task, cleaning=cleaning) for data in (table, changed))
    past = before.issued_at <= NOW.timestamp()
    assert before.issued_at[past][-1] == NOW.timestamp()
    np.testing.assert_array_equal(inputs(before[past]), inputs(after[past]))
    assert not np.array_equal(inputs(before[~past]), inputs(after[~past]), equal_nan=True)


@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize("task", [INTRADAY, NEXT_DAY])
def test_a_short_request_gives_the_same_bits_as_the_whole_history(minutes, task):
    site = make_site(step=timedelta(minutes=minutes))
    table, now = make_table(site, days=23), int(NOW.timestamp())
    start, end = span_needed(site, task, Cleaning(), now, now)
    whole = make_windows(site, table, task)
    short = make_windows(site, table[(seconds(table.index) >= start) & (seconds(table.index) <= end)], task)
    np.testing.assert_array_equal(inputs(whole[whole.issued_at == now]), inputs(short[short.issued_at == now]))


@pytest.mark.parametrize("silent", ["0h", "2h", "6h", "7h"])
def test_a_timeline_for_one_issue_time_has_all_that_its_window_reads(silent):
    afternoon = NOW + pd.Timedelta("6h")  # so that the oldest origin has daylight behind it
    site, now = make_site(rules=PRESENT_RULES), np.array([int(afternoon.timestamp())])
    table = make_table(site, days=23)
    measured = Readings.of(table.loc[: afternoon - pd.Timedelta(silent), ["power_kw", "ghi"]])
    span, layout = span_needed(site, INTRADAY, Cleaning(), *now, *now), Layout.of(INTRADAY, [site], ["ghi"], [])
    whole, narrow = (
        Windows.of(
            build_timeline(site, measured, Readings(now[:0], {}), span, Cleaning(), at)[0], layout, INTRADAY, now
        )
        for at in (None, now)
    )
    np.testing.assert_array_equal(inputs(narrow), inputs(whole))
    assert np.isfinite(narrow.flat.recent).sum() < np.isfinite(whole.flat.recent).sum() / 5


def test_a_history_that_is_summed_up_in_blocks_gives_the_same_bits(monkeypatch):
    table = make_table(site := make_site(), days=12)
    whole = inputs(make_windows(site, table, INTRADAY))
    monkeypatch.setattr("pvray.features.recent._ROWS_AT_ONCE", 50)
    np.testing.assert_array_equal(inputs(make_windows(site, table, INTRADAY)), whole)


def test_each_forecast_sees_the_newest_weather_run_issued_by_then():
    site, now = make_site(), int(NOW.timestamp())
    time = now + 3600 * np.arange(-24, 12)
    issued = now + 3600 * np.array([-30, -1, 1])
    runs = Readings(np.tile(time, 3), {"temp_air": np.repeat([1.0, 2.0, 3.0], len(time))}, np.repeat(issued, len(time)))
    issued_at = now + 3600 * np.array([-2, 0, 2])
    span = span_needed(site, INTRADAY, Cleaning(), issued_at[0], issued_at[-1])
    timeline, _ = build_timeline(site, Readings(time[:0], {}), runs, span, Cleaning())
    windows = Windows.of(timeline, Layout.of(INTRADAY, [site], [], ["temp_air"]), INTRADAY, issued_at)
    np.testing.assert_array_equal(windows.weather()[..., 0], [[1] * 4, [2] * 4, [3] * 4])


def test_a_weather_to_power_task_hides_every_measurement():
    site, task = make_site(), Task(every="1d", horizon="1d", recent_power=False)
    table = make_table(site, days=12)
    halved = table.assign(power_kw=table["power_kw"] / 2, ghi=table["ghi"] / 2)
    np.testing.assert_array_equal(inputs(make_windows(site, table, task)), inputs(make_windows(site, halved, task)))


def test_the_recent_index_is_power_over_the_clear_sky():
    site = make_site()
    table = make_table(site, days=12)
    table["power_kw"] = 0.6 * site.capacity_kw * sky(site, int(seconds(table.index)[0]), len(table)).clear_poa / 1000
    windows = make_windows(site, table)
    noon = windows[windows.issued_at == pd.Timestamp("2024-03-10T11:00Z").timestamp()]
    static = dict(zip(static_names(windows.layout), noon.static()[0], strict=True))
    assert [static[f"recent.index_{span}"] for span in ("1h", "3h", "1d", "7d")] == pytest.approx([0.6] * 4, abs=1e-3)
    assert rows(noon).shape[-1] == len(set(row_names(windows.layout)))


def test_persistence_follows_the_plants_own_curve_into_its_shade():
    site = make_site()
    table = make_table(site, days=12)
    shape = np.select([table.index.hour < 7, table.index.hour < 12, table.index.hour < 16], [0, 0.6, 0.2], 0)
    clouds = np.array([1, 1, 1, 1, 0.9, 0.3, 0.8, 0.7, 0.2, 0.4, 0.1, 0.4])[table.index.day - 1]
    flicker = 1 + 1e-4 * (np.arange(len(table)) % 2)  # or the values would count as stuck
    table["power_kw"] = site.capacity_kw * shape * clouds * flicker
    windows = make_windows(site, table)
    window = windows[windows.issued_at == pd.Timestamp("2024-03-12T11:00Z").timestamp()]
    last = dict(zip(row_names(window.layout), rows(window)[0, -1], strict=True))
    assert last["recent.of_best_1h"] == pytest.approx(0.4 / 0.8, rel=1e-3)
    assert last["persisted_best_1h"] * index_scale(last["clear_power"]) == pytest.approx(0.2 * 0.4, rel=1e-3)


@pytest.mark.parametrize(("label", "minutes"), [("instant", 0), ("beginning", 30), ("ending", -30)])
def test_the_sun_is_taken_at_mid_interval(label, minutes):
    stamp = pd.Timestamp("2024-06-21T07:00Z")
    expected = pvlib.solarposition.get_solarposition(stamp + pd.Timedelta(minutes=minutes), 48, 11)["elevation"].item()
    assert sky(make_site(interval_label=label), int(stamp.timestamp()), 1).elevation[0] == pytest.approx(
        expected, abs=0.05
    )


def test_joined_plants_keep_their_own_inputs():
    sites = [make_site("a"), make_site("b", latitude=-30.0, azimuth=0.0)]
    parts = [make_windows(site, make_table(site, days=10 + seed, seed=seed)) for seed, site in enumerate(sites)]
    joined = Windows.join(parts)
    np.testing.assert_array_equal(inputs(joined[joined.by_plant()["b"]]), inputs(parts[1]))
