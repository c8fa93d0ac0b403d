"""A small table that lists things, such as plants: a header, then a row for each."""

import pyarrow as pa
import pyarrow.parquet as pq

from pvray.cells import limits
from pvray.cells.archives import unpack
from pvray.cells.encodings import decode
from pvray.cells.sheets import Rows, Sheet, TextSheet, spelt
from pvray.cells.workbooks import WORKBOOKS, workbook_sheets
from pvray.errors import UserError

PARQUET = b"PAR1"


def read_listing(name: str, content: bytes) -> list[dict[str, str]]:
    """Return the rows that are not blank, as text. A workbook's first sheet is read."""
    content = unpack(name, content)
    rows = _parquet_rows(name, content) if content.startswith(PARQUET) else _sheet_rows(name, content)
    header, *body = [row for row in rows if "".join(row).strip() and not row[0].lower().startswith("sep=")] or [[]]
    for row in body:
        if "".join(row[len(header) :]).strip():
            raise UserError(
                f"{name}: the row of {row[0]} has {len(row)} cells where the header has {len(header)}. "
                "Put quotes round values that contain the separator."
            )
    # Backwards, so that the first column of a name counts.
    return [{key: row[j] if j < len(row) else "" for j, key in reversed(list(enumerate(header)))} for row in body]


def _sheet_rows(name: str, content: bytes) -> Rows:
    sheet: Sheet
    if content.startswith(WORKBOOKS):
        if not (sheets := workbook_sheets(name, content)):
            return []
        sheet = sheets[0]
    else:
        text, encoding = decode(name, content, None)
        sheet = TextSheet(name, text, encoding, lambda rows: (next((len(row) for row in rows if row), 1), 1))
    return sheet.rows(0, len(sheet.lines))


def _parquet_rows(name: str, content: bytes) -> Rows:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{name}: the Parquet file is damaged or cut short ({error}). Export it again.") from error
    return [table.column_names, *(list(map(spelt, row.values())) for row in table.to_pylist())]
