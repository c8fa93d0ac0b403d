import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from pvray.data.load import check_plant, fingerprint
from pvray.errors import UserError
from tests.data.samples import assert_same, findings, load, plant_at, power_in, roof, save

POWER = roof(step="1h")
STAMPS = [time.isoformat() for time in POWER.index]
PAIRS = list(zip(STAMPS, POWER, strict=True))


def test_gzip_zip_and_parquet_are_told_by_their_content(tmp_path):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        packed.writestr("export/roof.csv", POWER.to_csv())
    contents = [gzip.compress(POWER.to_csv().encode()), archive.getvalue(), POWER.to_frame().to_parquet()]
    for number, content in enumerate(contents):
        assert_same(power_in(save(tmp_path, content, f"{number}.dat")), POWER)


def test_a_workbook_is_read_from_the_sheet_with_data_below_its_title(tmp_path):
    with pd.ExcelWriter(tmp_path / "roof.xlsx") as book:
        pd.DataFrame({"About": ["Exported by the portal"]}).to_excel(book, sheet_name="Notes", index=False)
        POWER.tz_localize(None).to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    assert_same(power_in(tmp_path / "roof.xlsx"), POWER)


def test_a_workbook_with_two_sheets_of_data_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "roof.xlsx") as book:
        for sheet, factor in (("East", 1), ("West", 2)):
            (POWER * factor).tz_localize(None).to_excel(book, sheet_name=sheet)
    with pytest.raises(UserError, match=r"source\.sheet to one of East, West"):
        power_in(tmp_path / "roof.xlsx")
    assert_same(power_in(tmp_path / "roof.xlsx", sheet="West"), POWER * 2)


@pytest.mark.parametrize(
    "document",
    [
        [{"time": time, "power_kw": kw} for time, kw in PAIRS],
        {"power": {"timeUnit": "HOUR", "unit": "W", "values": [{"date": t, "value": kw * 1000} for t, kw in PAIRS]}},
        {"system": 7, "intervals": [{"end_at": t.timestamp(), "ac": {"power_kw": kw}} for t, kw in POWER.items()]},
        {"hourly_units": {"power": "kW"}, "hourly": {"time": STAMPS, "power": list(POWER)}},
        {"Body": {"Unit": "kW", "Values": dict(PAIRS)}},
        {"columns": ["time", "power_kw"], "data": PAIRS},
        {"meters": [{"type": "PV", "unit": "kW", "values": [{"date": t, "value": kw} for t, kw in PAIRS]}]},
    ],
    ids=["records", "wrapped", "nested values", "arrays", "keyed by time", "rows", "list of meters"],
)
def test_json_is_read_however_it_is_nested(tmp_path, document):
    assert_same(power_in(save(tmp_path, json.dumps(document), "roof.json")), POWER)


def test_json_lines_are_read(tmp_path):
    lines = "\n".join(json.dumps({"time": time, "power_kw": kw}) for time, kw in PAIRS)
    assert_same(power_in(save(tmp_path, lines, "roof.jsonl")), POWER)


def test_several_header_rows_give_names_units_and_the_date_order(tmp_path):
    head = "sep=;\nTool Logger|Exported 2024-06-01\n\n;Inverter;Inverter\n;Grid.Hz;Grid.Out\n;Analog;Analog\n"
    power = roof("2024-05-01", step="1h")
    rows = "".join(f"{time:%d.%m.%Y %H:%M};50;{kw * 1000:.1f}\n".replace(".0\n", "\n") for time, kw in power.items())
    file = save(tmp_path, f"{head}DD.MM.YYYY hh:mm;[Hz];[W]\n{rows}\nTotal;;99999\n")
    assert_same(power_in(file), power)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Erträge"), ("cp1251", "Мощность станции"), ("gb18030", "实际功率"), ("cp949", "발전량")],
)
def test_columns_are_found_by_name_in_legacy_encodings(tmp_path, encoding, name):
    file = save(tmp_path, POWER.rename(f"{name} (kW)").to_csv().encode(encoding))
    assert_same(power_in(file), POWER)
    assert_same(power_in(file, power=name.upper(), encoding=encoding), POWER)


def test_placeholders_are_missing_and_a_broken_cell_is_reported(tmp_path):
    cells = POWER.astype(object)
    cells.iloc[[10, 11, 12, 13]] = ["-", "unavailable", "#N/A", "4.5.x"]
    data = load(save(tmp_path, cells))
    assert list(np.flatnonzero(data.measured["power_kw"].isna())) == [10, 11, 12, 13]
    assert "'4.5.x' on line 15" in findings(data)["unreadable"].message


def test_units_in_the_cells_are_read(tmp_path):
    assert_same(power_in(save(tmp_path, POWER.map(lambda kw: f"{kw * 1000:.1f} W").rename("power"))), POWER)


def test_a_folder_and_a_glob_join_files_in_different_units(tmp_path):
    save(tmp_path, POWER[:30], "data/2024/a.csv")
    save(tmp_path, (POWER[24:] * 1000).rename("Power [W]"), "data/2024/b.csv")
    save(tmp_path, "not data", "data/README.md")
    for path in ("data", "data/*/*.csv", "data/**/?.csv"):
        assert_same(power_in(tmp_path / path), POWER)


def test_a_file_with_ambiguous_dates_takes_the_order_of_its_siblings(tmp_path):
    power = roof("2024-05-12", days=2, step="1h")
    for day, part in power.groupby(power.index.day):
        save(tmp_path, part.to_csv(date_format="%d/%m/%Y %H:%M"), f"{day}.csv")
    assert_same(power_in(tmp_path), power)


def test_a_plant_column_is_never_mixed_but_can_be_chosen_or_summed(tmp_path):
    file = save(tmp_path, pd.concat([POWER.to_frame().assign(Anlage=1), (2 * POWER).to_frame().assign(Anlage=2)]))
    with pytest.raises(UserError, match=r"Anlage names several series.*source\.where"):
        power_in(file)
    assert_same(power_in(file, where={"anlage": 2}), 2 * POWER)
    assert_same(power_in(file, power={"sum_over": "Anlage"}), 3 * POWER)
    with pytest.raises(UserError, match=r"no row passes source\.where.*1, 2"):
        power_in(file, where={"Anlage": 3})


def test_inverters_in_columns_or_in_files_are_summed_and_a_silent_one_leaves_a_gap(tmp_path):
    second = POWER.mask(POWER.index == POWER.index[12])
    file = save(tmp_path, pd.DataFrame({"Inverter 1 (kW)": POWER, "Inverter 2 (W)": second * 1000}))
    assert_same(power_in(file, power="inverter *"), POWER + second)
    save(tmp_path, POWER, "each/1.csv")
    save(tmp_path, second, "each/2.csv")
    data = load(tmp_path / "each", power={"sum_over": "file"})
    assert_same(data.measured["power_kw"], POWER + second)
    assert findings(data)["partial_sum"].rows == 1


def test_a_column_name_may_start_with_a_dot(tmp_path):
    assert_same(power_in(save(tmp_path, POWER.rename_axis(".time"))), POWER)


def test_production_is_chosen_over_consumption(tmp_path):
    file = save(tmp_path, pd.DataFrame({"Consumed (kW)": POWER + 1, "Produced (kW)": POWER, "Exported (kW)": 0.5}))
    assert_same(power_in(file), POWER)


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ("time,power_kw\n01/02/2024 10:00,1\n01/02/2024 11:00,2\n", "source.date_order"),
        ("time,power\n2024-02-01 10:00,1\n2024-02-01 11:00,2\n", "source.power.unit"),
        ("time,power (mW)\n2024-02-01 10:00,1\n2024-02-01 11:00,2\n", "source.power.unit"),
        ("time,power,unit\n2024-02-01 10:00,1,kW\n2024-02-01 11:00,2000,W\n", "mix W and kW"),
        ("time,east_kw,west_kw\n2024-02-01 10:00,1,1\n2024-02-01 11:00,2,2\n", "source.power.column"),
        ("time;power_w\n2024-02-01 10:00;1.234\n2024-02-01 11:00;2.345\n", "source.decimal"),
        ('time,power_w\n2024-02-01 10:00,"1,234"\n2024-02-01 11:00,980\n', "source.decimal"),
        ("time,kWh\n2024-02-01 10:00,1\n2024-02-01 11:00,2\n", "source.power.counter"),
        ("read,sent,kW\n2024-02-01 10:00,2024-02-01 11:00,1\n2024-02-01 11:00,2024-02-01 12:00,1\n", "source.time"),
        ("time,kW\n2024-02-01 10:00 IST,1\n2024-02-01 11:00 IST,2\n", "source.ignore_offsets"),
        ("time,kW\n2024-02-01 10:00,1\n2024-02-01 11:00,2,5\n", "line 3 has 3 cells"),
        ("time;kW\n2024-02-01 10:00;1.5\n2024-02-01 11:00;2,5\n", "mixes decimal marks"),
        ("time,kW\n13/02/2024 10:00,1\n02/14/2024 11:00,2\n", "mix day-first and month-first"),
        ("day,kWh\n2024-02-01,1\n2024-02-02,7\n2024-02-03,3\n2024-02-04,5\n2024-02-05,2\n", "1d apart"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(tmp_path, content, key):
    with pytest.raises(UserError, match=key):
        power_in(save(tmp_path, content))


def test_the_quick_check_names_a_missing_file_column_or_unit(tmp_path):
    file = save(tmp_path, roof(days=120).rename("power").to_frame().assign(ghi=0))
    assert check_plant(plant_at(file, power={"column": "power", "unit": "kW"}, observed={"ghi": "GHI"})) is None
    for plant, message in (
        (plant_at(tmp_path / "other.csv"), "no such file"),
        (plant_at(file, power="powr"), "Did you mean power"),
        (plant_at(file, power="power"), r"source\.power\.unit"),
        (plant_at(file, forecast={"dni": "beam"}), r"no column beam\. Correct source\.forecast\.dni"),
    ):
        with pytest.raises(UserError, match=message):
            check_plant(plant)


def test_the_fingerprint_follows_content_and_settings_but_not_place(tmp_path):
    here, there = save(tmp_path, POWER, "a/roof.csv"), save(tmp_path, POWER, "b/copy.csv")
    original = fingerprint(plant_at(here))
    assert fingerprint(plant_at(there)) == original
    assert fingerprint(plant_at(here, interval_label="ending")) != original
    assert fingerprint(plant_at(save(tmp_path, POWER[:-1], "a/roof.csv"))) != original
