"""Exports of home energy systems, loggers and portals that no other layout covers."""

import json

import numpy as np
import pandas as pd
import pytest

from pvray.data.load import check_plant
from pvray.data.plant_tables import PlantTables
from pvray.data.survey.inspection import StatedPlant, survey
from pvray.errors import UserError
from pvray.experiment.source import Source
from tests.data.samples import assert_same, findings, load, plant_at, power_in, roof, save

POWER = roof(days=2)
DAY = POWER[:96]


def surveyed(file):
    return survey(str(file), Source(timezone="UTC"), StatedPlant())


@pytest.mark.parametrize(
    ("pv", "others"),
    [
        ("PV(kW)", ["Battery(kW)", "Grid (kW)", "Load(kW)"]),
        ("Stromerzeugung [kW]", ["Netzbezug [kW]", "Akku-Beladung [kW]", "Akku-Entnahme [kW]", "Hausverbrauch [kW]"]),
        ("Solar (kW)", ["Home (kW)", "Powerwall (kW)", "Solar to grid (kW)", "Generator (kW)"]),
        ("Production (kW)", ["Soutirage (kW)", "Autoconsommation (kW)", "Boiler (kW)"]),
        ("Grid power (kW)", ["Battery power (kW)"]),
    ],
)
def test_the_only_column_that_can_be_pv_is_taken(tmp_path, pv, others):
    assert_same(power_in(save(tmp_path, pd.DataFrame(dict.fromkeys(others, 0.3) | {pv: POWER}))), POWER)


def test_two_columns_that_can_be_pv_are_still_asked_about(tmp_path):
    with pytest.raises(UserError, match="several columns"):
        power_in(save(tmp_path, pd.DataFrame({"PV east (kW)": POWER, "PV west (kW)": POWER, "Grid (kW)": 0.3})))


def long_table(column, values):
    return pd.concat(
        [
            POWER.to_frame().assign(**{column: name}) if pv else (0 * POWER + 1).to_frame().assign(**{column: name})
            for name, pv in values.items()
        ]
    )


def test_of_a_systems_meters_only_production_is_a_plant(tmp_path):
    file = save(tmp_path, long_table("type", {"FeedIn": False, "Production": True, "SelfConsumption": False}))
    (found,) = surveyed(file).found
    assert found.source.where == {"type": ("Production",)}
    assert_same(power_in(file), POWER)
    assert "source.where.type" in findings(load(file))["choice"].message


def test_sensors_that_write_at_times_of_their_own_are_told_apart(tmp_path):
    grid = (0 * POWER + 1).shift(7, "s").to_frame().assign(entity_id="sensor.grid_power")
    assert_same(power_in(save(tmp_path, pd.concat([POWER.to_frame().assign(entity_id="sensor.pv"), grid]))), POWER)


def test_an_inverters_status_selects_no_rows(tmp_path):
    table = POWER.to_frame().assign(status=np.where(POWER > 0, "Generating", "Grid check"))
    assert_same(power_in(save(tmp_path, table)), POWER)


def test_plants_that_are_called_like_flows_stay_plants(tmp_path):
    file = save(tmp_path, long_table("name", {"Home": True, "Solar barn": True}))
    assert [found.id for found in surveyed(file).found] == ["Home", "Solar barn"]


def test_a_row_per_sensor_takes_the_unit_of_its_own_row(tmp_path):
    header = "entity_id,type,unit," + ",".join(DAY.index.strftime("%Y-%m-%dT%H:%M:%S.000Z"))
    rows = {"a,grid_consumption,kWh": DAY * 0 + 1, "b,solar_production,Wh": DAY * 250, "c,water,L": DAY * 0 + 9}
    text = "\n".join([header, *(f"sensor.{names},{','.join(map(str, values))}" for names, values in rows.items())])
    assert_same(power_in(save(tmp_path, text)), DAY)


def clocks_only(power):
    return "Time;Power [kW]\n" + "".join(f"{time:%H:%M};{kw}\n" for time, kw in power.items())


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("Period: 13/5/2024 0:00:00 - 20:41:07\n\n", "roof.csv"),
        ("Daily report for May 13, 2024\nExported 2024-06-01 10:00\n", "roof.csv"),
        ("13.05.2024 00:00 - 14.05.2024 00:00\n", "roof.csv"),
        ("", "roof_20240513.csv"),
    ],
)
def test_the_date_may_stand_only_in_the_title(tmp_path, title, name):
    assert_same(power_in(save(tmp_path, title + clocks_only(DAY), name)), DAY)


def test_each_block_has_the_date_of_its_own_title(tmp_path):
    text = "".join(f"Day {day:%d.%m.%Y}\n{clocks_only(power)}\n" for day, power in POWER.groupby(POWER.index.date))
    assert_same(power_in(save(tmp_path, text)), POWER)


def test_times_of_day_without_any_date_are_refused(tmp_path):
    with pytest.raises(UserError, match="no column or title gives them one date"):
        power_in(save(tmp_path, clocks_only(DAY)))


@pytest.mark.parametrize(
    "pattern",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (CET/CEST)",
        "{0:%d/%m/%Y %H:%M:%S} (CEST) - {1:%d/%m/%Y %H:%M:%S} (CEST)",
        "{0:%Y-%m-%d %H:%M} - {1:%H:%M} (UTC+02:00)",
        "{0:%Y-%m-%dT%H:%M}+02:00/{1:%Y-%m-%dT%H:%M}+02:00",
    ],
)
def test_a_range_may_name_its_zone(tmp_path, pattern):
    local = POWER.index.tz_convert("Europe/Berlin")
    ranges = pd.Index([pattern.format(time, time + local.freq) for time in local], name="MTU")
    file = save(tmp_path, POWER.set_axis(ranges))
    assert_same(power_in(file), POWER)
    assert load(file).site.interval_label == "beginning"


def test_a_range_that_passes_midnight_tells_the_order_of_its_dates(tmp_path):
    power = roof("2024-06-03", days=2, step="1h")
    ranges = [f"{time:%m/%d/%Y %H:%M} - {time + power.index.freq:%m/%d/%Y %H:%M}" for time in power.index]
    assert_same(power_in(save(tmp_path, power.set_axis(pd.Index(ranges, name="MTU")))), power)


OFFSETS = (DAY.index - DAY.index[0]).total_seconds().astype(int)


def test_a_fronius_archive_sums_its_inverters(tmp_path):
    def device(channel, values):
        series = {"Unit": "Wh", "Values": dict(sorted(zip(map(str, OFFSETS), values, strict=True)))}
        return {"Data": {channel: series}, "Start": "2024-05-13T02:00:00+02:00", "End": "2024-05-14T01:59:59+02:00"}

    devices = {f"inverter/{number}": device("EnergyReal_WAC_Sum_Produced", DAY * 125) for number in (1, 2)}
    devices["meter:7"] = device("EnergyReal_WAC_Minus_Absolute", DAY.cumsum())
    file = save(tmp_path, json.dumps({"Body": {"Data": devices}, "Head": {}}))
    assert_same(power_in(file), DAY)
    assert load(file).site.interval_label == "ending"


@pytest.mark.parametrize(
    "series",
    [
        {"interval": "PT15M", "power_kw": list(DAY)},
        {"readings": [{"offset_min": offset // 60, "power_kw": kw} for offset, kw in zip(OFFSETS, DAY, strict=True)]},
    ],
)
def test_json_readings_may_count_from_a_start(tmp_path, series):
    assert_same(power_in(save(tmp_path, json.dumps({"data": {"start_time": "2024-05-13T00:00:00Z", **series}}))), DAY)


def test_toa5_has_its_names_in_the_second_row(tmp_path):
    header = '"TOA5","Yard","CR1000"\n"TIMESTAMP","RECORD","Pac_Avg","Hz_Avg"\n"TS","RN","kW",""\n"","","Avg","Avg"\n'
    rows = "".join(f'"{time:%Y-%m-%d %H:%M:%S}",{at},{kw},50\n' for at, (time, kw) in enumerate(DAY.items()))
    file = save(tmp_path, header + rows, "yard.dat")
    assert list(surveyed(file).table.columns) == ["TIMESTAMP", "RECORD", "Pac_Avg", "Hz_Avg"]
    assert_same(power_in(file), DAY)
    assert load(file).site.interval_label == "ending"


def inverters(counters):
    parts = [pd.DataFrame({"AC (kW)": POWER * share}) for share in (0.2, 0.3, 0.5)]
    if counters:
        parts = [part.assign(TOTAL_YIELD=1000 * at + part.iloc[:, 0].cumsum() / 4) for at, part in enumerate(parts)]
    return pd.concat(parts).sort_index(kind="stable")


def test_inverters_without_names_are_summed_if_their_counters_tell_them_apart(tmp_path):
    table = inverters(counters=True)
    read = power_in(save(tmp_path, table.iloc[np.arange(len(table)) != 121]), power="AC")
    assert_same(read, POWER.mask(POWER.index == POWER.index[40]))


def test_rows_that_nothing_tells_apart_are_summed_only_when_asked(tmp_path):
    file = save(tmp_path, inverters(counters=False))
    with pytest.raises(UserError, match="sum_over to row"):
        power_in(file)
    assert_same(power_in(file, power={"sum_over": "row"}), POWER)


def test_daily_sums_are_refused_before_any_question(tmp_path):
    file = save(tmp_path, "Date,East,West\n" + "".join(f"0{day}/06/2024,{day},3\n" for day in range(1, 9)))
    for read in (surveyed, lambda file: check_plant(plant_at(file), PlantTables())):
        with pytest.raises(UserError, match=r"^\S+ the readings are 1d apart\. [^?]*more often\.$"):
            read(file)


def test_monthly_sums_are_refused_as_such(tmp_path):
    with pytest.raises(UserError, match="a month apart"):
        surveyed(save(tmp_path, "Month,kWh\n" + "".join(f"2024-0{month},300\n" for month in range(1, 9))))


def test_a_day_that_does_not_add_up_to_its_total_is_reported(tmp_path):
    table = pd.DataFrame(POWER.to_numpy().reshape(2, 96) / 4, ["2024-05-13", "2024-05-14"], DAY.index.strftime("%H:%M"))
    for error, reported in ((0, False), (5, True)):
        file = save(tmp_path, table.assign(Total=table.sum(axis=1) + np.array([0, error])).rename_axis("Date"))
        assert ("totals" in findings(load(file, power={"unit": "kWh"}))) == reported
