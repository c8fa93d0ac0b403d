import numpy as np
import pandas as pd
import pytest

from pvray.errors import UserError
from tests.data.samples import assert_same, findings, load, power_in, save
from tests.data.writers import green_button, in_kwh, nem12, whole_days

MARKET = whole_days("Etc/GMT-10", "2024-01-15")
PACIFIC = whole_days("America/Los_Angeles", "2024-05-03", step="15min")
BERLIN = whole_days("Europe/Berlin", "2021-06-03", days=2, step="5min")


@pytest.mark.parametrize("unit", ["kWh", "WH"])
def test_nem12_gives_what_is_fed_in_in_market_time_whatever_the_plants_zone(tmp_path, unit):
    energy = in_kwh(MARKET)
    file = save(tmp_path, nem12({"E1": energy + 1, "B1": energy * 0.25, "B2": energy * 0.75}, unit=unit))
    assert_same(power_in(file, timezone="Australia/Sydney").round(6), MARKET)
    assert_same(power_in(file, power="E1").round(6), MARKET + 2)
    assert "fed into the grid" in findings(load(file))["choice"].message


def test_nem12_from_western_australia_is_in_its_own_time(tmp_path):
    power = whole_days("Australia/Perth")
    assert_same(power_in(save(tmp_path, nem12({"B1": in_kwh(power)}, "8001000042", zone="Etc/GMT-8"))), power)


def test_nem12_counts_null_intervals_as_missing_and_reports_substituted_ones(tmp_path):
    lines = nem12({"B1": in_kwh(MARKET)}).split("\n")
    lines[3] = lines[3].replace(",A,", ",V,") + "\n400,1,20,A,,\n400,21,22,N,,\n400,23,48,S14,9,"
    data = load(save(tmp_path, "\n".join(lines)))
    assert list(np.flatnonzero(data.measured["power_kw"].isna())) == [68, 69]
    assert findings(data)["substituted"].rows == 26


def test_nem12_takes_a_later_correction_and_needs_no_opening_record(tmp_path):
    first, corrected = nem12({"B1": in_kwh(MARKET) + 1}), nem12({"B1": in_kwh(MARKET)})
    assert_same(power_in(save(tmp_path, first.partition("\n")[2].replace("900\n", "") + corrected)), MARKET)


def test_nem12_never_mixes_two_meters(tmp_path):
    file = save(tmp_path, nem12({"B1": in_kwh(MARKET)}) + nem12({"B1": in_kwh(MARKET) * 2}, "4102000043"))
    with pytest.raises(UserError, match="meter names several series"):
        power_in(file)
    assert_same(power_in(file, where={"meter": "4102000043"}), MARKET * 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",0.00000000,A", ",A", "line 3 .* 48 values"),
        ("NEM12", "NEM13", "Ask for NEM12"),
        ("20240115", "15/1", "line 3"),
    ],
)
def test_a_broken_nem12_record_is_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        power_in(save(tmp_path, nem12({"B1": in_kwh(MARKET)}).replace(old, new)))


@pytest.mark.parametrize("exponent", [-3, 0])
def test_green_button_follows_each_blocks_links_to_its_direction(tmp_path, exponent):
    power = PACIFIC.round(2)
    file = save(tmp_path, green_button({1: in_kwh(power) + 1, 19: in_kwh(power)}, exponent), "usage.xml")
    assert_same(power_in(file, timezone="America/Los_Angeles"), power)
    assert_same(power_in(file, power="delivered"), power + 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<feed", '<!DOCTYPE feed [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><feed', "DOCTYPE"),
        ("<espi:MeterReading/>", "<a>" * 200 + "</a>" * 200, "deeper than the limit of 100"),
        ("</feed>", "", "not valid XML"),
        ("<espi:uom>72", "<espi:uom>169", "no interval readings"),
    ],
    ids=["entities", "nesting", "cut short", "gas"],
)
def test_green_button_that_cannot_be_trusted_is_refused(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        power_in(save(tmp_path, green_button({19: in_kwh(PACIFIC)}).replace(old, new)))


def _rows(template):
    step, local = pd.Timedelta("15min"), in_kwh(PACIFIC).tz_convert("America/Los_Angeles")
    return [template.format(t=t, last=t + step * 14 / 15, end=t + step, kwh=kwh) for t, kwh in local.items()]


def _by_day(direction, rows):
    header = f"Energy {direction} time period,Usage(Real energy in kilowatt-hours),Reading quality"
    days = [rows[start : start + 96] for start in range(0, len(rows), 96)]
    return [
        line for day in days for line in ["", f"Data for period starting: {day[0][1:20]} for 24 hours", header, *day]
    ]


@pytest.mark.parametrize(
    "lines",
    [
        [
            *("Name,A CUSTOMER", "Account Number,1234567", "Service,Service 1", ""),
            "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
            *_rows("Electric usage,{t:%Y-%m-%d},{t:%H:%M},{last:%H:%M},0.2,{kwh:.6f},$0.05"),
        ],
        [
            *("Meter Number,05512345", "Reading Start,5/3/2024 00:00", "Reading End,5/5/2024 23:45", "UOM,kWh"),
            "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
            *_rows('"05512345","{t:%m/%d/%Y}","{t:%I:%M %p}","15","0.2","{kwh:.6f}","0.1"'),
        ],
        [
            "Date,Energy Consumption time Period Start,Energy Consumption time Period End,Delivered,Received",
            *_rows('"{t:%m/%d/%Y} ","{t:%m/%d/%Y %I:%M%p} ","{end:%m/%d/%Y %I:%M%p} ","0.2","{kwh:.6f}"'),
        ],
        [
            "Energy Usage Information",
            *_by_day("consumption", _rows('"{t:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S}","0.2",""')),
            *_by_day("Received", _rows('"{t:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S}","{kwh:.6f}",""')),
        ],
    ],
    ids=["start and end times", "duration", "start and end stamps", "a table a day"],
)
def test_green_button_as_csv_needs_only_its_zone(tmp_path, lines):
    data = load(save(tmp_path, "\n".join(lines)), timezone="America/Los_Angeles")
    assert_same(data.measured["power_kw"], PACIFIC)
    assert data.site.interval_label == "beginning"


def test_solar_log_sums_its_inverters_and_not_its_meter(tmp_path):
    for day, power in BERLIN.tz_convert("Europe/Berlin").groupby(lambda time: time.date()):
        rows = [
            f'm[mi++]="{t:%d.%m.%y %H:%M:%S}|{kw * 250:.3f};9;77;300|850;4000|{kw * 750:.3f};5;6;88;340;335"'
            for t, kw in power[::-1].items()
        ]
        save(tmp_path, "\r\n".join(rows), f"min{day:%y%m%d}.js")
    save(tmp_path, "var AnzahlWR = 3", "base_vars.js")
    data = load(tmp_path, timezone="Europe/Berlin")
    assert_same(data.measured["power_kw"], BERLIN)
    assert "Of 3 devices, Pac 1 + Pac 3" in findings(data)["choice"].message


def test_solar_log_as_csv(tmp_path):
    local = BERLIN.tz_convert("Europe/Berlin")
    rows = [f"{t:%d.%m.%y;%H:%M:%S};1;{kw * 500:.2f};7;0;2;{kw * 500:.2f};7;0" for t, kw in local.items()]
    text = "\n".join(["#Date;Time;INV;Pac;DaySum;Status;INV;Pac;DaySum;Status", *rows])
    assert_same(power_in(save(tmp_path, text), timezone="Europe/Berlin"), BERLIN)
