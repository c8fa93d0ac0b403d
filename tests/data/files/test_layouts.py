import json
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from pvray.cells import limits
from pvray.data.files.locating import find_files
from pvray.data.files.table_cache import TableCache
from pvray.data.load import check_plant
from pvray.data.raw_table import Column, RawTable
from pvray.errors import UserError
from tests.data.samples import assert_same, findings, load, plant_at, power_in, roof, save
from tests.data.writers import whole_days

POWER = roof(step="1h")
ROWS = [f"{t:%Y-%m-%d %H:%M},{kw}" for t, kw in POWER.items()]
DAYS = whole_days("UTC")


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row.split(",") if isinstance(row, str) else row)
    book.save(folder / "roof.xlsx")
    return folder / "roof.xlsx"


@pytest.mark.parametrize(
    "title",
    [
        ["Meter,42", "From,2024-05-13", "To,2024-05-15", "Made,2024-06-01", "Sent,2024-06-02"],
        [f"Setting {n},{n}" for n in range(400)],
        ["A note on the terms of use."] * 400,
    ],
    ids=["dates", "400 settings", "400 lines of prose"],
)
def test_a_title_of_any_length_is_skipped(tmp_path, title):
    rows = [*title, "Czas,Moc (kW)", *ROWS]
    assert_same(power_in(save(tmp_path, "\n".join(rows))), POWER)
    assert_same(power_in(workbook(tmp_path, Data=rows)), POWER)


def test_of_stacked_tables_the_one_with_the_column_is_read_and_named(tmp_path):
    rows = ["time,load (kW)", *(f"{row}1" for row in ROWS), "", "time,solar (kW)", *ROWS]
    for file in (save(tmp_path, "\n".join(rows)), workbook(tmp_path, Data=rows)):
        data = load(file, power="solar")
        assert_same(data.measured["power_kw"], POWER)
        assert "table 2 is read" in findings(data)["choice"].message
        with pytest.raises(UserError, match=r"no column sollar.*solar \(kW\)"):
            load(file, power="sollar (kW)")


def test_the_quick_check_looks_past_a_long_first_table(tmp_path):
    first = roof(days=120).rename("load (kW)").to_csv()
    assert check_plant(plant_at(save(tmp_path, f"{first}\n{POWER.to_csv()}"), power="power_kw")) is None


def test_tables_of_the_same_times_are_chosen_or_summed_but_never_mixed(tmp_path):
    doubled = [f"{t:%Y-%m-%d %H:%M},{2 * kw}" for t, kw in POWER.items()]
    file = save(tmp_path, "\n".join(["Inverter,1", "time,kW", *ROWS, "", "Inverter,2", "time,kW", *doubled]))
    with pytest.raises(UserError, match=r"source\.sheet to one of table 1, table 2"):
        power_in(file)
    assert_same(power_in(file, sheet="table 2"), 2 * POWER)
    assert_same(power_in(file, sheet="*", power={"sum_over": "sheet"}), 3 * POWER)


def test_pages_and_remarks_do_not_break_a_table_and_lines_keep_their_numbers(tmp_path):
    rows = ["time,kW", *ROWS[:20], "", "Page 2", "time,kW", *ROWS[20:40], "", "Logger restarted,no data", *ROWS[40:]]
    assert_same(power_in(save(tmp_path, "\n".join(rows))), POWER)
    rows[30] += ".x"
    assert "on line 31" in findings(load(save(tmp_path, "\n".join(rows))))["unreadable"].message


def test_a_sheet_for_each_month_is_joined_on_request(tmp_path):
    file = workbook(tmp_path, April=["time,kW", *ROWS[:30]], May=["time,kW", *ROWS[30:]])
    with pytest.raises(UserError, match='"\\*" for all'):
        power_in(file)
    assert_same(power_in(file, sheet="*"), POWER)


def test_tables_side_by_side_keep_their_own_times(tmp_path):
    rows = [f"{early},,{late}" for early, late in zip(ROWS[:36], ROWS[36:], strict=True)]
    file = workbook(tmp_path, Data=["time,east (kW),,time,west (kW)", *rows])
    assert_same(power_in(file, power="west"), POWER[36:])


@pytest.mark.parametrize(
    ("name", "label"),
    [
        (lambda n: f"{n // 2:02}:{n % 2 * 30:02}", "beginning"),
        (lambda n: f"{(n + 1) // 2 % 24}:{(n + 1) % 2 * 30:02}", "ending"),
        (lambda n: f"{(n + 1) // 2:02}{(n + 1) % 2 * 30:02}", "ending"),
        (lambda n: f"{DAYS.index[n]:%I:%M %p}", "beginning"),
        (lambda n: f"{DAYS.index[n]:%H:%M}-{DAYS.index[n + 1]:%H:%M}", "beginning"),
        (lambda n: n / 2, "beginning"),
        (lambda n: f"HH{n + 1}", "beginning"),
        (lambda n: time(n // 2, n % 2 * 30), "beginning"),
        (lambda n: timedelta(minutes=30 * n + 30), "ending"),
    ],
    ids=["starts", "ends", "compact", "am and pm", "ranges", "hours", "numbered", "typed times", "typed durations"],
)
def test_a_row_per_day_is_unfolded(tmp_path, name, label):
    days = [[7, f"{day}", *(kw / 2 for kw in part), part.sum() / 2] for day, part in DAYS.groupby(DAYS.index.date)]
    title = ["From,2024-05-13", "To,2024-05-15", "Unit,kWh"]
    data = load(workbook(tmp_path, Data=[*title, ["Meter ID", "Date", *map(name, range(48)), "Total"], *days]))
    assert data.site.interval_label == label
    assert_same(data.measured["power_kw"], DAYS.shift(int(label == "ending"), "30min"))


def test_a_column_per_day_is_unfolded(tmp_path):
    wide = DAYS.groupby([DAYS.index.strftime("%H:%M"), DAYS.index.strftime("%d.%m.%Y")]).first().unstack()
    assert_same(power_in(save(tmp_path, wide), power={"unit": "kW"}), DAYS)


def test_plants_numbered_1_to_24_are_not_hours(tmp_path):
    file = save(tmp_path, pd.DataFrame({number: POWER * number for number in range(1, 25)}))
    assert_same(power_in(file, power={"column": "3", "unit": "kW"}), POWER * 3)


def test_a_day_of_25_numbered_hours_is_left_out_and_not_shifted(tmp_path):
    rows = [f"2024-10-{day},{','.join(['1'] * 24)},{'1' * (day == 27)}" for day in (26, 27, 28)]
    text = "\n".join([f"date,{','.join(f'H{n}' for n in range(1, 26))}", *rows])
    data = load(save(tmp_path, text), timezone="Europe/Berlin", power={"unit": "kW"})
    assert data.measured["power_kw"].isna().sum() == 25
    assert "23 or 25 hours" in findings(data)["skipped_hour"].message


def test_an_old_excel_file_is_read_and_a_damaged_one_refused(tmp_path, monkeypatch):
    content = (Path(__file__).parents[2] / "cells" / "old_excel.xls").read_bytes()
    power = power_in(save(tmp_path, content, "a.xls"), power="PV Yield Energy")
    assert (power.sum(), power.idxmax()) == (pytest.approx(62.98), pd.Timestamp("2024-07-17 14:00Z"))
    with pytest.raises(UserError, match="damaged"):
        power_in(save(tmp_path, content[:3000], "b.xls"))
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(UserError, match="limit of 100 cells"):
        power_in(save(tmp_path, content, "c.xls"))


def test_html_and_xml_under_the_name_of_xls_are_read(tmp_path):
    assert_same(power_in(save(tmp_path, POWER.reset_index().to_html(index=False), "a.xls")), POWER)
    cell = '<Cell ss:Index="{}"><Data ss:Type="{}">{}</Data></Cell>'.format
    rows = [cell(1, "String", "time") + cell(3, "String", "kW")]
    rows += [cell(1, "DateTime", f"{t:%Y-%m-%dT%H:%M:%S}.000") + cell(3, "Number", kw) for t, kw in POWER.items()]
    space = "urn:schemas-microsoft-com:office:spreadsheet"
    table = f'<Worksheet ss:Name="A"><Table><Row>{"</Row><Row>".join(rows)}</Row></Table></Worksheet>'
    text = f'<?xml version="1.0"?><Workbook xmlns="{space}" xmlns:ss="{space}">{table}</Workbook>'
    assert_same(power_in(save(tmp_path, text, "b.xls")), POWER)
    with pytest.raises(UserError, match="limit of 10,000"):
        power_in(save(tmp_path, text.replace('Index="3"', 'Index="900000000"'), "c.xls"))


@pytest.mark.parametrize(
    "details",
    [
        lambda t, kw: {"strings": [{"id": 1, "power_kw": kw / 2}, {"id": 2, "power_kw": kw / 2}]},
        lambda t, kw: {"strings": [{"at": t, "id": n, "power_kw": kw / 2} for n in (1, 2)]},
        lambda t, kw: {"volts": [230, 231, 229], "amps": [1, 2, 3]},
        lambda t, kw: {"a": {"strings": [{"v": 1}, {"v": 2}]}, "batteries": [{"soc": 5}, {"soc": 6}]},
    ],
    ids=["strings", "stamped strings", "phases", "two lists"],
)
def test_lists_within_a_reading_never_multiply_it(tmp_path, details):
    records = [{"time": t.isoformat(), "power_kw": kw} | details(t.isoformat(), kw) for t, kw in POWER.items()]
    assert_same(power_in(save(tmp_path, json.dumps({"data": records}))), POWER)


def test_a_days_total_is_never_taken_for_each_of_its_readings(tmp_path):
    days = [
        {"date": f"{day}", "yield_kwh": part.sum(), "values": [{"t": f"{t:%H:%M}", "v": kw} for t, kw in part.items()]}
        for day, part in POWER.groupby(POWER.index.date)
    ]
    file = save(tmp_path, json.dumps(days))
    assert_same(power_in(file, power={"unit": "kW"}), POWER)
    with pytest.raises(UserError, match="once for a whole list"):
        power_in(file, power="yield_kwh")


def test_json_that_is_nested_too_deeply_is_refused(tmp_path):
    for depth in (150, 100_000):
        with pytest.raises(UserError, match="deeper than the limit"):
            power_in(save(tmp_path, '{"a":' * depth + "1" + "}" * depth, f"{depth}.json"))


def _parses(cache, files, rounds):
    parsed = []

    def parse():
        parsed.append(1)
        return [RawTable("", "", {"a": Column(pa.array(range(100)))}, np.arange(100))]

    for file in files * rounds:
        cache.get(file, None, parse)
    return len(parsed)


def test_files_that_a_fleet_shares_are_not_parsed_for_each_plant(tmp_path):
    for month in range(12):
        save(tmp_path, "x", f"{month}.csv")
    files = find_files(str(tmp_path))
    assert _parses(TableCache(), files, 50) == 12
    assert _parses(TableCache(room=1), files, 50) <= 36
    assert _parses(TableCache(room=1, most=1), files, 2) == 24


@pytest.mark.parametrize(("first", "lost"), [("0.00E+00", False), ("\uff10.\uff10", False), ("#REF!", True)])
def test_a_time_of_day_is_read_however_it_is_spelt_or_is_said_to_be_left_out(tmp_path, first, lost):
    power = whole_days("UTC", step="30min")
    rows = [["date", first, *(f"{half / 2}" for half in range(1, 48))]]
    rows += [[f"{day}", *map(str, part)] for day, part in power.groupby(power.index.date)]
    data = load(save(tmp_path, "\n".join(map(",".join, rows))), timezone="UTC", power={"unit": "kW"})
    assert data.measured["power_kw"].count() == len(power) - lost * (len(rows) - 1)
    assert any(first in finding.message for finding in data.findings) == lost
