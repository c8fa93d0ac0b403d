"""Nothing is asked that the file answers."""

import pandas as pd
import pytest

from pvray.data.parsing.statements import label_in, zone_in
from pvray.data.parsing.units import unit_in
from pvray.errors import UserError
from tests.data.samples import assert_same, findings, load, power_in, roof, save

POWER = roof("2024-10-26") + 0.5
STEP = pd.Timedelta("15min")


def written(header, row, zone="Europe/Berlin", power=POWER):
    rows = (row.format(t=t, end=t + STEP, kw=kw) for t, kw in power.tz_convert(zone).items())
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("name", "label"),
    [
        *((name, "ending") for name in ("Interval End", "period_end", "PeriodEnd", "HOURENDING", "Bis", "Endzeit")),
        *((name, "beginning") for name in ("Hour_Beginning", "StartDateTime", "From (date)", "Von", "valid_from")),
        *((name, None) for name in ("Time", "weekend", "Date/time", "last_changed", "Sender time", "total time")),
    ],
)
def test_a_label_in_a_name(name, label):
    assert label_in(name) == label


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("Timestamp_UTC", "UTC"), ("dateGmt", "UTC"), ("Time (UTC+05:30)", "UTC+5:30"), ("Zeit [MEZ]", "UTC+1"),
        ("time_jst", "UTC+9"), ("Time (GMT-7)", "UTC-7"), ("MTU (CET/CEST)", "Europe/Berlin"),
        ("Time (America/Port-au-Prince)", "America/Port-au-Prince"), ("Date/Time", None), ("time west", None),
        ("Local time, not UTC", None), ("Time (CST)", None),
    ],
)  # fmt: skip
def test_a_zone_in_a_name(name, zone):
    assert getattr(zone_in(name), "name", None) == zone


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("solar_kw_avg", "kW"), ("Returned energy Wh (A)", "Wh"), ("Power W (C)", "W"), ("Current (A)", "A"),
        ("Usage (Real energy in kilowatt-hours)", "kWh"), ("実績(万kW)", "万kW"), ("Roof 5 kW east", None),
        ("yield_kwh_per_kwp", None), ("ghi_wh_m2", None), ("p_mW_avg", None),
    ],
)  # fmt: skip
def test_a_unit_in_a_name(name, unit):
    assert unit_in(name) == unit


@pytest.mark.parametrize(
    ("header", "row", "zone"),
    [
        ("Time UTC,kW", "{t:%F %R},{kw}", "UTC"),
        ("Time,Power\nUTC+1,kW", "{t:%F %R},{kw}", "Etc/GMT-1"),
        ("Time zone,Europe/Berlin\nTime,kW", "{t:%F %R},{kw}", "Europe/Berlin"),
        ("All times are in UTC\nExported 2024-11-01 10:00 CET\nUnit: kW\n\nTime,Power", "{t:%F %R},{kw}", "UTC"),
        ("Time,tz,kW", "{t:%F %R,%Z},{kw}", "Europe/Berlin"),
        ("Time,UTC offset,kW", "{t:%F %R,%z},{kw}", "Europe/Berlin"),
        ("Time,utc_offset,kW", "{t:%F %R},-7,{kw}", "Etc/GMT+7"),
        ("Local time,Time (UTC),kW", "{end:%F %R},{t:%F %R},{kw}", "UTC"),
        ("Time,kW", "{t:%F %T %Z%z},{kw}", "Europe/Berlin"),
        ("Time,kW", "{t:%F %T %z %Z},{kw}", "Europe/Berlin"),
    ],
)
def test_a_zone_that_the_file_gives_comes_before_the_plants(tmp_path, header, row, zone):
    assert_same(power_in(save(tmp_path, written(header, row, zone)), timezone="Asia/Tokyo"), POWER)


def test_the_zone_of_an_export_is_not_that_of_its_rows(tmp_path):
    file = save(tmp_path, written("Exported 2024-11-01 10:00 UTC\nTime,kW", "{t:%F %R},{kw}"))
    assert_same(power_in(file, timezone="Europe/Berlin"), POWER)


@pytest.mark.parametrize("header", ["Time (CET),kW", "Time zone: (UTC+01:00) Amsterdam\nTime,kW"])
def test_a_zones_winter_name_yields_to_the_zone_and_says_so(tmp_path, header):
    data = load(save(tmp_path, written(header, "{t:%F %R},{kw}")), timezone="Europe/Berlin")
    assert_same(data.measured["power_kw"], POWER)
    assert "set source.timezone to UTC+1" in findings(data)["zone"].message


def test_dst_after_a_stamp_settles_the_repeated_hour_even_with_its_first_pass_missing(tmp_path):
    power = POWER.drop(POWER["2024-10-27 00:00Z":"2024-10-27 00:45Z"].index)
    file = save(
        tmp_path, written("Time,kW", "{t:%F %T %Z},{kw}", power=power).replace("CEST", "DST").replace(" CET", "")
    )
    assert_same(power_in(file, timezone="Europe/Berlin").dropna(), power)
    with pytest.raises(UserError, match="has daylight saving"):
        power_in(file, timezone="UTC+2")


@pytest.mark.parametrize(
    ("header", "row", "label"),
    [
        ("Interval End,kW", "{t:%F %R},{kw}", "ending"),
        ("Stamps mark the end of each interval\nTime,kW", "{t:%F %R},{kw}", "ending"),
        ("Period end,2024-10-29\nTime,kW", "{t:%F %R},{kw}", "instant"),
        ("End,Start,kW", "{end:%F %R},{t:%F %R},{kw}", "beginning"),
        ("From (date),From (time),To (date),To (time),kW", "{t:%F,%R},{end:%F,%R},{kw}", "beginning"),
        ("Datum,Von,Bis,kW", "{t:%d.%m.%Y,%R},{end:%R},{kw}", "beginning"),
        ("Date,Time,kW", "{t:%F,%R}-{end:%R},{kw}", "beginning"),
        ("Time,kW", "{t:%F %R} to {end:%F %R},{kw}", "beginning"),
    ],
)
def test_a_label_that_the_file_gives(tmp_path, header, row, label):
    data = load(save(tmp_path, written(header, row, "UTC")))
    assert_same(data.measured["power_kw"], POWER)
    assert data.site.interval_label == label


def test_whole_days_that_end_at_midnight_are_ends_of_intervals(tmp_path):
    data = load(save(tmp_path, POWER.shift(1, STEP)))
    assert data.site.interval_label == "ending"
    assert "end of its interval" in findings(data)["interval_label"].message


def test_an_issue_time_is_never_taken_for_an_intervals_start(tmp_path):
    with pytest.raises(UserError, match="several columns hold times"):
        power_in(save(tmp_path, written("issued,valid_to,kW", "{t:%F %R},{end:%F %R},{kw}")))
