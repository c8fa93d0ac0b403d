from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pvray.errors import UserError
from tests.data.samples import assert_same, findings, load, power_in, roof, save

HOUR = timedelta(hours=1)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("13.05.2024 14:00", "13.05.2024 15:00"),
        ("5/13/2024 2:00 p.m.", "5/13/2024 3:00 p.m."),
        ("13 mai 2024 14h00", "13 mai 2024 15h00"),
        ("Mo., 13. Mai 2024 14:00 Uhr", "Mo., 13. Mai 2024 15:00 Uhr"),
        ("13 de mayo de 2024 14:00", "13 de mayo de 2024 15:00"),
        ("Mon May 13 14:00:00 CEST 2024", "Mon May 13 15:00:00 CEST 2024"),
        ("2024年5月13日 14:00", "2024年5月13日 15:00"),
        ("2024. 5. 13. 오후 2:00", "2024. 5. 13. 오후 3:00"),
        ("2024-05-13 08:00 America/New_York", "2024-05-13 09:00 America/New_York"),
        ("2024-05-13 17:30 GMT+5:30", "2024-05-13 13:00Z"),
        ("2024-05-13 14:00 - 15:00", "2024-05-13 15:00 - 16:00"),
        ("2024-05-13 13:59:59.996", "2024-05-13 15:00:00.004"),
        ("20240513:1400", "20240513:1500"),
        ("2024051314", "2024051315"),
        ("45425.5833", "45425.625"),
        ("1715601600", "1715605200"),
        ("1715601600000", "1715605200000"),
    ],
)
def test_every_spelling_of_a_time_gives_the_same_instant(tmp_path, first, second):
    power = power_in(save(tmp_path, f"time;kW\n{first};1\n{second};2\n"), timezone="Europe/Berlin")
    assert power.to_dict() == {pd.Timestamp("2024-05-13 12:00Z"): 1, pd.Timestamp("2024-05-13 13:00Z"): 2}


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,kW\n2024-05-13,23:00,1\n2024-05-13,24:00,2\n",
        "Date,Hour,kW\n2024-05-13,23,1\n2024-05-13,24,2\n",
        "Date,Time,kW\n45425,23:00,1\n45426,00:00,2\n",
        "Year,Month,Day,Hour,kW\n2024,5,13,23,1\n2024,5,14,0,2\n",
        "Time,kW\n05/13/2024 11:00 PM,1\n05/14/2024 12:00 AM,2\n",
    ],
)
def test_midnight_and_times_in_several_columns_are_read(tmp_path, content):
    power = power_in(save(tmp_path, content))
    assert power.to_dict() == {pd.Timestamp("2024-05-13 23:00Z"): 1, pd.Timestamp("2024-05-14 00:00Z"): 2}


@pytest.mark.parametrize("label", ["instant", "beginning", "ending"])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    ("start", "day", "hours"), [("2024-03-30", "2024-03-31", 23), ("2024-10-26", "2024-10-27", 25)]
)
def test_a_local_clock_gives_days_of_23_and_25_hours(tmp_path, start, day, hours, step, label):
    power = roof(start, step=step) + np.arange(72 * (HOUR // pd.Timedelta(step))) / 1e4
    file = save(tmp_path, power.tz_convert("Europe/Berlin").tz_localize(None))
    data = load(file, {"timezone": "Europe/Berlin"}, interval_label=label)
    assert_same(data.measured["power_kw"], power)
    assert len(data.measured.tz_convert("Europe/Berlin").loc[day]) * data.site.step == hours * HOUR
    assert data.site.interval_label == label


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_interval_ends_may_bear_the_time_from_before_the_clock_changed(tmp_path, start):
    power = roof(start) + np.arange(288) / 1e4
    step = pd.Timedelta("15min")
    local = (power.index - step).tz_convert("Europe/Berlin").tz_localize(None) + step
    assert_same(
        power_in(save(tmp_path, power.set_axis(local)), timezone="Europe/Berlin", interval_label="ending"), power
    )


def test_a_repeated_hour_is_untangled_in_a_file_sorted_by_its_stamps(tmp_path):
    power = roof("2024-10-26") + np.arange(288) / 1e4
    local = power.tz_convert("Europe/Berlin").tz_localize(None).sort_index(kind="stable")
    assert_same(power_in(save(tmp_path, local), timezone="Europe/Berlin"), power)


def test_stamps_without_any_zone_are_refused(tmp_path):
    with pytest.raises(UserError, match=r"source\.timezone"):
        load(save(tmp_path, roof().tz_localize(None)), {"timezone": None})


def test_the_last_of_duplicates_counts_and_disorder_is_reported(tmp_path):
    power = roof()
    data = load(save(tmp_path, pd.concat([power[:50] + 1, power[48:]]).iloc[[1, 0, *range(2, 290)]]))
    assert_same(data.measured["power_kw"][48:], power[48:])
    assert (findings(data)["duplicate"].rows, findings(data)["out_of_order"].rows) == (2, 2)


@pytest.mark.parametrize(
    ("label", "result", "side"),
    [("instant", "ending", "right"), ("beginning", "beginning", "left"), ("ending", "ending", "right")],
)
def test_a_coarser_resolution_averages_by_the_interval_label(tmp_path, label, result, side):
    power = roof()
    data = load(save(tmp_path, power), resolution=HOUR, interval_label=label)
    assert data.site.interval_label == result
    assert_same(
        data.measured["power_kw"].loc["2024-05-14"],
        power.resample("1h", closed=side, label=side).mean().loc["2024-05-14"],
    )


def test_a_resolution_finer_than_the_data_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"task\.resolution to 1h"):
        load(save(tmp_path, roof(step="1h")), resolution=timedelta(minutes=15))


def test_hours_in_a_half_hour_zone_keep_their_stamps(tmp_path):
    data = load(save(tmp_path, roof(step="1h").tz_localize(None)), timezone="UTC+9:30")
    assert data.site.phase_seconds == 1800
    assert data.measured.index[0] == pd.Timestamp("2024-05-12 14:30Z")


def test_a_coarser_grid_follows_the_plants_own_hours(tmp_path):
    data = load(save(tmp_path, roof()), {"timezone": "Asia/Kathmandu"}, resolution=HOUR)
    assert set(data.measured.index.tz_convert("Asia/Kathmandu").minute) == {0}


def test_a_few_seconds_of_jitter_do_not_move_a_reading(tmp_path):
    power = roof()
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, len(power)), unit="s")
    assert_same(power_in(save(tmp_path, power.set_axis(power.index + jitter))), power)


def test_irregular_readings_keep_their_energy_and_are_never_used_early(tmp_path):
    fine = roof(step="1min")
    logged = fine.iloc[np.cumsum(np.random.default_rng(0).integers(1, 9, 900))]
    power = load(save(tmp_path, logged), resolution=timedelta(minutes=15)).measured["power_kw"]
    assert power.loc["2024-05-14"].sum() / 4 == pytest.approx(fine.loc["2024-05-14"].sum() / 60, rel=0.01)
    noon = pd.Timestamp("2024-05-14 12:00Z")
    changed = load(save(tmp_path, logged.mask(logged.index > noon, 1.0), "b.csv"), resolution=timedelta(minutes=15))
    assert_same(changed.measured["power_kw"][:noon], power[:noon])
