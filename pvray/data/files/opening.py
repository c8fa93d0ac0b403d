"""Open a file as a table. Its content decides the format, not its name."""

import io
import re
import zipfile
from collections.abc import Sequence
from datetime import date, time, timedelta
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pvray.cells import limits
from pvray.cells.archives import ARCHIVE_ERRORS, unpack
from pvray.cells.encodings import decode
from pvray.data.files.delimited import read_delimited
from pvray.data.files.locating import File, read_content
from pvray.data.files.nested import read_records
from pvray.data.parsing.header import SAMPLE_ROWS, data_rows, find_header
from pvray.data.parsing.units import spelt_unit, unit_in
from pvray.data.raw_table import Column, RawTable
from pvray.errors import UserError, suggest

_PREVIEW_BYTES = 2**18
# A comment or a code fence above it does not make JSON a CSV; it is better refused as the JSON that it nearly is.
_JSON = re.compile(r'((//|```).*\n)?\s*(\{\s*["}]|\[\s*[\[{\]])')
_PARQUET, _ZIP, _GZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


@lru_cache(maxsize=4)
def read_table(file: File, encoding: str | None, sheet: str | None) -> RawTable:
    """Read a whole file. The last few stay in memory, because many plants may share one."""
    name = str(file)
    content = unpack(name, read_content(file))
    if content.startswith(_PARQUET):
        return _parquet(name, pa.BufferReader(content))
    if content.startswith(_ZIP):
        return _workbook(name, content, sheet)
    if content.startswith(_OLD_EXCEL):
        raise UserError(f"{name}: this is an old or a password-protected Excel file. Save it as xlsx or CSV.")
    text, encoding = decode(name, content, encoding)
    if not text or text.isspace():
        raise UserError(f"{name}: the file is empty. Export it again.")
    return _json(name, text, sheet) if _JSON.match(text) else read_delimited(name, text, encoding)


@lru_cache(maxsize=4)
def preview_table(file: File, encoding: str | None, sheet: str | None) -> RawTable:
    """Read enough of a file to know its columns."""
    start = read_content(file, _PREVIEW_BYTES)
    if file.size > _PREVIEW_BYTES and start.startswith(_PARQUET):
        filesystem, path = file.location.resolve()
        with filesystem.open_input_file(path) as stream:
            return _parquet(str(file), stream, most=2000)
    if file.size > _PREVIEW_BYTES and not start.startswith((_ZIP, _GZIP, _OLD_EXCEL)):
        text, found = decode(str(file), start, encoding, cut=True)
        if not _JSON.match(text) and text.count("\n") > SAMPLE_ROWS and found.startswith("utf"):
            return read_delimited(str(file), text.rpartition("\n")[0], found)
    return read_table(file, encoding, sheet)


def _parquet(name: str, stream: pa.NativeFile, most: int | None = None) -> RawTable:
    try:
        file = pq.ParquetFile(stream)
        meta = file.metadata
        limits.check_shape(name, meta.num_rows, meta.num_columns)
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        limits.check_bytes(name, size, unpacked=True)
        if not meta.num_rows:
            raise UserError(f"{name}: the file has no rows. Export it again.")
        table = pa.table(next(file.iter_batches(most))) if most else file.read(use_threads=False)
        table = table.flatten()
        columns = {
            key: Column(_plain(cells.combine_chunks()), unit=unit_in(key))
            for key, cells in zip(table.column_names, table.columns, strict=True)
            if not pa.types.is_nested(cells.type) and not pa.types.is_binary(cells.type)
        }
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{name}: the Parquet file is damaged or cut short ({error}). Export it again.") from error
    return RawTable(name, "Parquet", columns, np.arange(table.num_rows))


def _plain(cells: pa.Array) -> pa.Array:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def _workbook(name: str, content: bytes, wanted: str | None) -> RawTable:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_extent(name, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise UserError(f"{name}: there is no sheet {wanted}. {suggest(wanted, book.sheet_names)}")
        titles = book.sheet_names if wanted is None else [wanted]
        sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (CalamineError, *ARCHIVE_ERRORS) as error:
        raise UserError(f"{name}: the workbook is damaged ({error}). Save it again.") from error
    tops = {title: [list(map(_spelt, row)) for row in rows[:SAMPLE_ROWS]] for title, rows in sheets.items()}
    merits = {title: (dated, len(rows)) for title, top in tops.items() for dated, rows in [data_rows(top)]}
    title = max(merits, key=lambda title: merits[title], default="")
    if not merits or (header := find_header(tops[title])) is None:
        raise UserError(f"{name}: found no rows with a time and a value. Check that this is the right file.")
    rivals = [other for other, (dated, rows) in merits.items() if dated == merits[title][0] and rows > 2]
    if len(rivals) > 1:
        raise UserError(f"{name}: several sheets hold data. Set source.sheet to one of {', '.join(rivals)}.")
    body = sheets[title][header.length :]
    columns = header.columns([_array(cells) for cells in zip(*body, strict=True)])
    form = f"sheet {title} of a workbook, with data from row {header.length + 1}"
    return RawTable(name, form, columns, np.arange(len(body)), header.length + 1, notes=header.notes)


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


def _json(name: str, text: str, wanted: str | None) -> RawTable:
    records, found = read_records(name, text, wanted)
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not keys:
        raise UserError(f"{name}: found no list of records in this JSON. Check that this is the right file.")
    limits.check_shape(name, len(records), len(keys))
    notes = {key: _spelt(value) for key, value in found.items()}
    columns = {
        _spelt(key): Column(
            _array([record.get(key) for record in records]),
            (key.rpartition(".")[2],),
            spelt_unit(notes.get(f"unit of {key}", "")) or unit_in(key),
        )
        for key in keys
    }
    return RawTable(name, "JSON records", columns, np.arange(len(records)), notes=notes)


def _array(cells: Sequence[Any]) -> pa.Array:
    """Keep a column of typed numbers as numbers, so that no decimal mark has to be worked out for it."""
    numeric = [type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells]
    others = {_spelt(cell) for cell, number in zip(cells, numeric, strict=True) if not number}
    if any(numeric) and not any(re.search(r"\d", other) for other in others):
        return pa.array([float(cell) if number else None for cell, number in zip(cells, numeric, strict=True)])
    return pa.array(map(_spelt, cells), pa.string())


def _spelt(cell: Any) -> str:
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="replace").decode()
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell).removesuffix(".0")
