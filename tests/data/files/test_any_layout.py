"""One known series, in any mix of layout, zone, label and unit, comes back or is refused by its cause."""

import json
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

from pvray.data.load import read_power
from pvray.errors import UserError
from tests.data.samples import plant_at, save
from tests.data.writers import green_button, in_kwh, nem12, whole_days

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)
IN_KW = {"W": 1e-3, "kW": 1, "MW": 1e3}
LAYOUTS = ["starts", "ends", "both", "split", "range", "day rows", "day ends", "stacked", "beside", "pages", "nested"]


def _table(layout, values, stamp, time_note, name):
    """Return a header and rows. `values` is indexed by local starts."""
    step = values.index[1] - values.index[0]
    if layout in ("day rows", "day ends"):
        first = int(layout == "day ends")
        minutes = [(n + first) * step.seconds // 60 for n in range(86400 // step.seconds)]
        days = [[f"{day}", *part] for day, part in values.groupby(values.index.date)]
        return [[f"Date{time_note}", *(f"{m // 60:02}:{m % 60:02}" for m in minutes)], *days]
    names, cells = {
        "ends": (["Interval End"], lambda t: [f"{t + step:{stamp}}"]),
        "both": (["Start", "End"], lambda t: [f"{t:{stamp}}", f"{t + step:{stamp}}"]),
        "split": (["Date", "From", "To"], lambda t: [f"{t:%F}", f"{t:%R}", f"{t + step:%R}"]),
        "range": (["Time"], lambda t: [f"{t:%F %R} - {t + step:%R}"]),
    }.get(layout, (["period_start"], lambda t: [f"{t:{stamp}}"]))
    header = [*(each + time_note for each in names), name]
    rows = [[*cells(t), value] for t, value in values.items()]
    if layout == "stacked":
        return [[header[0], "Consumption (kWh)"], *([row[0], 1.5] for row in rows[::2]), [], header, *rows]
    if layout == "beside":
        return [[header[0], "Load (kW)", "", *header], *([rows[0][0], 1.5, "", *row] for row in rows)]
    if layout == "pages":
        return [header, *rows[:30], [], ["Page 2"], header, *rows[30:]]
    return [header, *rows]


def _write(folder, container, title, table):
    if container == "xlsx":
        book = openpyxl.Workbook()
        for row in title + table:
            book.active.append(row)
        book.save(folder / "roof.xlsx")
        return folder / "roof.xlsx"
    mark = "," if container == ";" else "."
    rows = ([c if isinstance(c, str) else f"{c:.10f}".replace(".", mark) for c in row] for row in title + table)
    return save(folder, "\n".join(map(container.join, rows)))


@SEEDED
@given(
    layout=st.sampled_from([*LAYOUTS, "NEM12", "Green Button"]),
    container=st.sampled_from([",", ";", "\t", "xlsx"]),
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/Denver", "Asia/Kolkata", "Australia/Adelaide"]),
    start=st.sampled_from(["2024-05-13", "2024-03-30", "2024-10-26", "2024-11-02", "2023-12-30"]),
    step=st.sampled_from(["15min", "30min", "1h"]),
    unit=st.sampled_from(["W", "kW", "MW", "Wh", "kWh", "MWh"]),
    zone_in=st.sampled_from(["header", "title", "stamp", "setting", "nowhere"]),
    unit_in=st.sampled_from(["header", "title", "setting", "nowhere"]),
    title_rows=st.sampled_from([0, 3, 250]),
)
def test_the_series_comes_back_or_the_cause_is_named(
    layout, container, zone, start, step, unit, zone_in, unit_in, title_rows
):
    power = whole_days("Etc/GMT-10" if layout == "NEM12" else zone, start, 3, step).round(2) + 0.01
    values = (in_kwh(power) if unit.endswith("h") else power).tz_convert(zone) / IN_KW[unit.removesuffix("h")]
    if layout.startswith("day"):
        unit_in = unit_in.replace("header", "title")
        if len(values) % 24:  # such a table has no place for a day of 23 or 25 hours
            layout = "ends"
    if layout == "stacked":  # the title is that of the table above
        unit_in = unit_in.replace("title", "nowhere")
    if zone_in == "stamp" and layout in ("split", "range", "day rows", "day ends"):
        zone_in = "title"
    title = [[f"Event {n}", f"2023-01-{n % 28 + 1:02}"] for n in range(title_rows)]
    title += [["Time zone", zone]] * (zone_in == "title") + [["Unit", unit]] * (unit_in == "title")
    stamp, note = "%F %R%z" if zone_in == "stamp" else "%F %R", f" ({zone})" * (zone_in == "header")
    table = _table(layout, values, stamp, note, "Yield" + f" ({unit})" * (unit_in == "header"))
    keys = {"timezone": zone} if zone_in == "setting" else {}
    keys |= {"power": {"unit": unit}} if unit_in == "setting" else {}
    causes = ["source.timezone"] * (zone_in == "nowhere") + ["source.power.unit"] * (unit_in == "nowhere")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if layout in ("NEM12", "Green Button"):
            text = nem12({"B1": in_kwh(power)}) if layout == "NEM12" else green_button({19: in_kwh(power)})
            file, keys, causes = save(folder, text), {"timezone": zone}, []
        elif layout == "nested":
            details = {"strings": [{"volts": 300}, {"volts": 310}]}
            records = [dict(zip(table[0], row, strict=True)) | details for row in table[1:]]
            file = save(folder, json.dumps(dict(title) | {"data": records}))
        else:
            file = _write(folder, container, title, table)
        try:
            _, output = read_power(plant_at(file, {"timezone": None}, **keys))
        except UserError as error:
            refusal = str(error)
        else:
            refusal = None

    event(f"refused: {bool(refusal)}")
    if refusal or causes:
        assert any(cause in (refusal or "") for cause in causes), refusal
    else:
        middles = power.index + pd.Timedelta(step) / 2
        np.testing.assert_array_equal(output.grid.middles(output.cells), middles.as_unit("s").asi8)
        np.testing.assert_allclose(output.kw, power, atol=1e-6)
