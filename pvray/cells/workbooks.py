"""The sheets of an Excel workbook, new or old."""

import io
import re
import zipfile
from datetime import timedelta
from functools import reduce
from typing import Any

from pvray.cells import limits
from pvray.cells.archives import ARCHIVE_ERRORS, ZIP
from pvray.cells.sheets import TypedSheet
from pvray.errors import UserError

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
WORKBOOKS = (ZIP, OLD_EXCEL)


def workbook_sheets(name: str, content: bytes, wanted: str | None = None) -> list[TypedSheet]:
    """Return the sheet called `wanted`, or all if there is none of that name."""
    return (_old_sheets if content.startswith(OLD_EXCEL) else _new_sheets)(name, content, wanted)


def _new_sheets(name: str, content: bytes, wanted: str | None) -> list[TypedSheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_extent(name, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = [wanted] if wanted in book.sheet_names else book.sheet_names
        return [TypedSheet(title, book.get_sheet_by_name(title).to_python(skip_empty_area=False)) for title in titles]
    except (CalamineError, *ARCHIVE_ERRORS) as error:
        raise UserError(f"{name}: the workbook is damaged ({error}). Save it again.") from error


def _check_extent(name: str, content: bytes) -> None:
    """Refuse a sheet with a far-off cell: the whole rectangle up to it would be allocated."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(name, sum(member.file_size for member in archive.infolist()), unpacked=True)
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                xml = archive.read(member)
                letters = max(set(re.findall(rb' r="([A-Z]+)\d', xml)), key=lambda s: (len(s), s), default=b"A")
                rows = max(map(int, re.findall(rb'row r="(\d+)', xml)), default=1)
                limits.check_shape(name, rows, reduce(lambda number, letter: 26 * number + letter - 64, letters, 0))


def _old_sheets(name: str, content: bytes, wanted: str | None) -> list[TypedSheet]:
    """Read with xlrd, which unlike calamine allocates no rectangle up to a far-off cell, and so can be limited."""
    import xlrd

    def value(cell: Any, mode: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return timedelta(days=cell.value) if cell.value <= 1 else xlrd.xldate_as_datetime(cell.value, mode)
        return cell.value if cell.ctype in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_NUMBER) else ""

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
        sheets, rows = [], 0
        for title in [wanted] if wanted and wanted in book.sheet_names() else book.sheet_names():
            sheet = book.sheet_by_name(title)
            limits.check_shape(name, rows := rows + sheet.nrows, sheet.ncols)
            sheets.append(TypedSheet(title, [[value(cell, book.datemode) for cell in row] for row in sheet.get_rows()]))
    except UserError:
        raise
    except Exception as error:  # damage shows as any of a dozen errors
        raise UserError(f"{name}: the workbook is damaged or has a password ({error}). Save it as xlsx.") from error
    return sheets
