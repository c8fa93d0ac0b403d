"""A file's content, in whichever form a reader wants it."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pvray.cells import limits
from pvray.cells.encodings import decode
from pvray.cells.listing import PARQUET
from pvray.cells.markup import markup_sheets
from pvray.cells.sheets import Rows, Sheet, TextSheet
from pvray.cells.workbooks import WORKBOOKS, workbook_sheets
from pvray.data.files.day_rows import unfolded
from pvray.data.files.nested import json_table, parse_json
from pvray.data.files.tables import sheet_tables
from pvray.data.parsing.header import data_rows
from pvray.data.parsing.units import unit_in
from pvray.data.raw_table import Column, RawTable
from pvray.errors import UserError

# A comment or a code fence above it does not make JSON a CSV; it is better refused as the JSON that it nearly is.
_JSON = re.compile(r'((//|```).*\n)?\s*(\{\s*["}]|\[\s*[\[{\]])')
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|!--|html|head|meta|body|table|style|div|(\w+:)?(feed|entry)\b)", re.I)
_HEAD = 2**14


class Document:
    """Its content decides what it is, not its name. Nothing is parsed before it is asked for."""

    def __init__(
        self, name: str, content: bytes, encoding: str | None, sheet: str | None, likely_encoding: str | None = None
    ) -> None:
        self.name, self._content, self._sheet = name, content, sheet
        self.text, self._encoding = "", ""
        if not content.startswith((PARQUET, *WORKBOOKS)):
            self.text, self._encoding = decode(name, content, encoding, likely=likely_encoding)
            if not self.text or self.text.isspace():
                raise UserError(f"{name}: the file is empty. Export it again.")
        self.is_json, self.is_markup = bool(_JSON.match(self.text)), bool(_MARKUP.match(self.text))

    @cached_property
    def head(self) -> str:
        """The start of the text or of the first sheet, by which a format knows itself."""
        if self._content.startswith(WORKBOOKS):
            return "\n".join("\t".join(row) for sheet in self.sheets[:1] for row in sheet.rows(0, 100))
        return self.text[:_HEAD]

    @cached_property
    def json(self) -> Any:
        return parse_json(self.name, self.text)

    @cached_property
    def sheets(self) -> list[Sheet]:
        if self._content.startswith(WORKBOOKS):
            return [*workbook_sheets(self.name, self._content, self._sheet)]
        if self.is_markup:
            return [*markup_sheets(self.name, self.text)]
        return [TextSheet(self.name, self.text, self._encoding, _merit)]

    def tables(self) -> list[RawTable]:
        """Read it as any file is read that has no format of its own."""
        if self._content.startswith(PARQUET):
            return [parquet_table(self.name, pa.BufferReader(self._content))]
        if self.is_json:
            return [json_table(self.name, self.json, self._sheet)]
        tables = [table for sheet in self.sheets for table in sheet_tables(self.name, sheet)]
        if not tables:
            raise UserError(f"{self.name}: found no rows with a time and a value. Check that this is the right file.")
        legacy = self._encoding if not self._encoding.startswith("utf") else ""
        return [replace(table, guessed_encoding=legacy or None) for table in tables]


def parquet_table(name: str, stream: pa.NativeFile, most: int | None = None) -> RawTable:
    try:
        file = pq.ParquetFile(stream, pre_buffer=False)
        meta = file.metadata
        limits.check_shape(name, meta.num_rows, meta.num_columns)
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        limits.check_bytes(name, size, unpacked=True)
        if not meta.num_rows:
            raise UserError(f"{name}: the file has no rows. Export it again.")
        table = pa.table(next(file.iter_batches(most))) if most else file.read(use_threads=False)
        return typed_table(name, "Parquet", table)
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{name}: the Parquet file is damaged or cut short ({error}). Export it again.") from error


def typed_table(name: str, form: str, table: pa.Table) -> RawTable:
    """Take columns that have their names and types already."""
    table = table.flatten()
    columns = {
        key: Column(_plain(cells.combine_chunks()), unit=unit_in(key))
        for key, cells in zip(table.column_names, table.columns, strict=True)
        if not pa.types.is_nested(cells.type) and not pa.types.is_binary(cells.type)
    }
    return unfolded(RawTable(name, form, columns, np.arange(table.num_rows)))


def _plain(cells: pa.Array) -> pa.Array:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def _merit(rows: Rows) -> tuple[int, int]:
    dated, found = data_rows(rows)
    return dated, len(found)
