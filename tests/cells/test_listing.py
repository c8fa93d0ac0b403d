import gzip
import io

import pandas as pd
import pytest

from pvray.cells.listing import read_listing
from pvray.errors import UserError

PLANTS = pd.DataFrame({"id": ["007", "Süd, groß"], "kWp": [9.8, 12], "tilt": [None, 15]})


def _workbook():
    PLANTS.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLANTS.to_csv(index=False, float_format="%g").encode("utf-16"),
        b"sep=;\r\n" + PLANTS.to_csv(index=False, sep=";", float_format="%g").encode("cp1252"),
        gzip.compress(PLANTS.to_csv(index=False, sep="\t", float_format="%g").encode()),
        PLANTS.to_parquet(),
        _workbook(),
    ],
    ids=["utf-16", "saved by Excel", "gzip", "Parquet", "xlsx"],
)
def test_every_form_of_a_list_gives_the_same_rows(content):
    assert read_listing("plants", content) == [
        {"id": "007", "kWp": "9.8", "tilt": ""},
        {"id": "Süd, groß", "kWp": "12", "tilt": "15"},
    ]


def test_a_single_column_keeps_its_spaces():
    assert read_listing("plants", b"id\nnorth roof\n") == [{"id": "north roof"}]


def test_an_unquoted_decimal_comma_is_refused():
    with pytest.raises(UserError, match="row of north has 3 cells"):
        read_listing("plants", b"id,kWp\nnorth,9,8\n")
