"""Read CSV and other delimited text in any common encoding."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pvray.cells import limits
from pvray.data.parsing.header import SAMPLE_ROWS, data_rows, find_header
from pvray.data.raw_table import RawTable
from pvray.errors import UserError

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_CHARACTERS = 2**20


def read_delimited(name: str, text: str, encoding: str) -> RawTable:
    try:
        separator = _separator(name, text)
        reader = csv.reader(io.StringIO(text[:_SAMPLE_CHARACTERS]), delimiter=separator, skipinitialspace=True)
        sample = [(row, reader.line_num) for row in islice(reader, SAMPLE_ROWS)]
        header = find_header([row for row, _ in sample])
        if header is None:
            raise UserError(f"{name}: found no rows with a time and a value. Check that this is the right file.")
        limits.check_shape(name, text.count("\n"), len(header.names))
        skipped = sample[header.length - 1][1] if header.length else 0
        body = text.split("\n", skipped)[-1]
        cells = _even_rows(body, separator, len(header.names)) or _ragged_rows(
            name, body, separator, len(header.names), skipped
        )
    except csv.Error as error:
        raise UserError(f"{name}: cannot be split into cells ({error}). Look for a quote that never closes.") from None
    return RawTable(
        name,
        f"{encoding} text separated by {_SEPARATORS[separator]}, with data from line {skipped + 1}",
        header.columns(cells),
        np.arange(len(cells[0])),
        first_line=skipped + 1,
        separator=separator,
        notes=header.notes,
        guessed_encoding=None if encoding.startswith("utf") else encoding,
    )


def _separator(name: str, text: str) -> str:
    if (declared := re.match(r'"?sep=(.)', text, re.IGNORECASE)) and declared[1] in _SEPARATORS:
        return declared[1]
    sample = text[:_SAMPLE_CHARACTERS]
    limits.check_shape(name, 1, 1 + max(line.count(mark) for line in sample.split("\n", 50)[:50] for mark in "\t;|,"))

    def merit(separator: str) -> tuple[bool, int]:
        dated, rows = data_rows(list(islice(_split(sample, separator), SAMPLE_ROWS)))
        return dated, len(rows)

    merits = {separator: merit(separator) for separator in "\t;|," if separator in sample}
    best = max(merits, key=lambda separator: merits[separator], default=" ")
    return best if best != " " and merits[best][1] else " "


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _even_rows(body: str, separator: str, width: int) -> list[pa.Array] | None:
    """Split quickly, which works when every row has the header's width."""
    if separator == " " or f'{separator} "' in body or body.count('"') % 2:
        return None
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _ragged_rows(name: str, body: str, separator: str, width: int, skipped: int) -> list[pa.Array]:
    rows = [[""] * width]
    for line, row in enumerate(_split(body, separator), start=skipped + 1):
        if any(cell.count("\n") > 10 for cell in row):
            raise UserError(f"{name}: a quote on line {line} never closes. Remove it.")
        if any(map(str.strip, row[width:])) and re.search(r"\d", row[0]):
            raise UserError(
                f"{name}: line {line} has {len(row)} cells where the header has {width}. "
                "Put quotes round values that contain the separator."
            )
        rows.append(row[:width])
    return [pa.array(cells[1:], pa.string()) for cells in zip_longest(*rows, fillvalue="")]
