import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pvray.cells import limits
from pvray.data.files.csv_safety import csv_safe
from pvray.data.load import check_plant
from pvray.errors import UserError
from tests.data.samples import plant_at, power_in, roof, save


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(UserError, match="has more than the limit of 1,024 MiB"):
        check_plant(plant_at(tmp_path / "huge.csv"))


def test_archives_that_unpack_to_too_much_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("roof.csv", b"0" * 2**21)
    table = pd.DataFrame({"kW": np.zeros(2**18)}).to_parquet(use_dictionary=False)
    for number, content in enumerate([gzip.compress(b"0" * 2**21), archive.getvalue(), table]):
        with pytest.raises(UserError, match="unpacks to more than the limit"):
            power_in(save(tmp_path, content, f"{number}.dat"))


def test_too_many_columns_are_refused(tmp_path):
    with pytest.raises(UserError, match="limit of 10,000"):
        power_in(save(tmp_path, "time" + ",a" * 10_000 + "\n2024-05-13 10:00" + ",1" * 10_000))


def test_a_far_off_cell_in_a_workbook_is_refused_before_it_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = "time", 1
    book.save(tmp_path / "roof.xlsx")
    with pytest.raises(UserError, match="stray cells"):
        power_in(tmp_path / "roof.xlsx")


@pytest.mark.parametrize("year", [2204, 1970, 9999])
def test_one_stray_year_is_refused_with_its_line(tmp_path, year):
    text = roof().to_csv().replace("2024-05-13 01:00", f"{year}-05-13 01:00")
    with pytest.raises(UserError, match=f"{year}-05-13 01:00.* on line 6"):
        power_in(save(tmp_path, text))


def test_formulas_in_text_stay_text_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=name": ["=1+1", " @x", "-a", "roof", None], "kw": [-1.5] * 5})
    safe = csv_safe(frame.astype({"=name": "category"}))
    assert list(safe.columns) == ["'=name", "kw"]
    assert list(safe["'=name"][:4]) == ["'=1+1", "' @x", "'-a", "roof"]
    assert safe["kw"].equals(frame["kw"])
