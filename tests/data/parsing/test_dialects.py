"""Random series in random dialects come back as they were written, and damage never gives a traceback."""

import csv
import gzip
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from pvray.errors import UserError
from tests.data.samples import assert_same, power_in, roof, save

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)

STAMPS = [
    "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M:%S",
    "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%B %d, %Y %I:%M:%S %p", "%a, %d %b %Y %H:%M:%S %z", "%Y%m%d%H%M",
    "%Y-%m-%d %H:%M %Z", "%H:%M %d.%m.%Y",
]  # fmt: skip
MARKS = [(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")]


@SEEDED
@given(
    seed=st.integers(0, 2**16),
    start=st.sampled_from(["2024-03-30", "2024-10-26", "2023-12-30", "2024-02-28"]),
    zone=st.sampled_from(["UTC", "Europe/Berlin", "Asia/Kolkata", "Australia/Adelaide"]),
    step=st.sampled_from(["15min", "30min", "1h"]),
    stamp=st.sampled_from(STAMPS),
    marks=st.sampled_from(MARKS),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    unit=st.sampled_from([("W", 1), ("kW", 1000)]),
    extras=st.sets(st.sampled_from(["title", "unit row", "total", "blank rows", "reversed", "quoted", "crlf", "gzip"])),
)
def test_any_dialect_reads_back_the_series(seed, start, zone, step, stamp, marks, separator, encoding, unit, extras):
    time = pd.date_range(start, periods=60, freq=step, tz=zone) + pd.Timedelta(hours=20)
    watts = pd.Series(np.random.default_rng(seed).integers(0, 300_000, len(time)) / 10, time)
    swap = str.maketrans({".": marks[0], ",": marks[1]})
    rows = [[f"{t:{stamp}}", f"{value / unit[1]:,.4f}".translate(swap)] for t, value in watts.items()]
    rows = rows[::-1] if "reversed" in extras else rows
    rows[20:20] = [[], ["", ""]] * ("blank rows" in extras)
    header = [["Zeit", "Erträge"], ["", unit[0]]] if "unit row" in extras else [["TIME", f"Power ({unit[0]})"]]
    title = [["Anlage Süd, exported 2025-01-31"], []] * ("title" in extras)
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if "quoted" in extras else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\r\n" if "crlf" in extras else "\n")
    writer.writerows(title + header + rows + [["Total", "123456"]] * ("total" in extras))
    content = text.getvalue().encode(encoding)

    with tempfile.TemporaryDirectory() as folder:
        file = save(Path(folder), gzip.compress(content) if "gzip" in extras else content)
        order = {"date_order": "dmy"} if "%y" in stamp else {}
        assert_same(power_in(file, timezone=zone, **order), watts.tz_convert("UTC") / 1000)


def _intact_files() -> list[bytes]:
    power, workbook = roof(days=1, step="1h"), io.BytesIO()
    power.tz_localize(None).to_excel(workbook)
    return [
        power.to_csv().encode(),
        power.cumsum().rename("kWh").to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode(),
        json.dumps({"data": [{"t": time.timestamp(), "kW": kw} for time, kw in power.items()]}).encode(),
        gzip.compress(power.to_csv().encode(), mtime=0),
        power.to_frame().to_parquet(),
        workbook.getvalue(),
    ]


@settings(SEEDED, max_examples=120)
@given(
    content=st.sampled_from(_intact_files()),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=3)), min_size=1, max_size=3),
)
def test_a_damaged_file_is_read_or_refused_by_name(content, edits):
    for position, removed, inserted in edits:
        at = int(position * len(content))
        content = content[:at] + inserted + content[at + removed :]
    with tempfile.TemporaryDirectory() as folder:
        try:
            outcome = power_in(save(Path(folder), content)).index.is_monotonic_increasing
        except UserError as error:
            outcome = "roof.csv" in str(error)
    assert outcome
