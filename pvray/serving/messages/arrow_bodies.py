"""Bodies as an Arrow stream, which spares both sides the writing and parsing of numbers and times.

A row is a request: `request` holds its JSON without the tables, and `history` and `weather` are structs of lists.
"""

import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from pvray.errors import UserError
from pvray.features.timeline import Readings
from pvray.serving.limits import MAX_FLEET, MAX_ROWS
from pvray.serving.messages.requests import ArrayColumns

_TABLES = {"history": ("time",), "weather": ("time", "issued_at")}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEARS = np.array(["1971", "2200"], "datetime64[s]").astype(np.int64)
_MOST_COLUMNS = 256


def read_requests(body: bytes) -> list[dict[str, Any]]:
    try:
        table = _table(body)
        requests = [orjson.loads(text) for text in table["request"].to_pylist()]
    except (pa.ArrowException, OSError, struct.error, ValueError) as error:
        raise UserError(f"body: this is not an Arrow stream of requests ({str(error)[:200]}).") from None
    if not all(isinstance(request, dict) for request in requests):
        raise UserError("request: each must be a JSON object.")
    for name in _TABLES.keys() & table.column_names:
        for request, readings in zip(requests, _tables(name, table[name].combine_chunks()), strict=True):
            request[name] = readings and ArrayColumns.of(readings)
    return requests


def _table(body: bytes) -> pa.Table:
    """Only what has its full size in the body is read, so that a small one cannot ask for much memory."""
    reader = pa.ipc.open_stream(body)
    kinds = dict(zip(reader.schema.names, reader.schema.types, strict=True))
    if len(kinds) < len(reader.schema) or not _is_text(kinds.pop("request", pa.null())) or kinds.keys() - _TABLES:
        raise UserError("body: the columns must be `request` as text, and any of `history` and `weather`.")
    for name, kind in kinds.items():
        _check_type(name, kind)
    if any(_is_compressed(message) for message in pa.ipc.MessageReader.open_stream(body)):
        raise UserError("body: write the Arrow stream without compression.")
    if not 0 < (table := reader.read_all()).num_rows <= MAX_FLEET:
        raise UserError(f"body: send 1 to {MAX_FLEET} rows.")
    table.validate(full=True)
    return table


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string())


def _check_type(name: str, kind: pa.DataType) -> None:
    if not pa.types.is_struct(kind) or kind.get_field_index("time") < 0 or kind.num_fields > _MOST_COLUMNS:
        raise UserError(f"{name}: this must be a struct of lists, one of them `time`.")
    for field in kind:
        inner = field.type.value_type if isinstance(field.type, pa.ListType | pa.LargeListType) else pa.null()
        if field.name in _TABLES[name]:
            if not (pa.types.is_timestamp(inner) and inner.tz):
                raise UserError(f"{name}.{field.name}: this must be a list of timestamps with a zone.")
        elif not (pa.types.is_floating(inner) or pa.types.is_integer(inner)):
            raise UserError(f"{name}.{field.name[:64]}: this must be a list of numbers.")


def _is_compressed(message: pa.Message) -> bool:
    """pyarrow does not say, so this reads `Message.header.compression` from the flatbuffer."""
    metadata = message.metadata.to_pybytes()

    def number(code: str, at: int) -> int:
        return struct.unpack_from(f"<{code}", metadata, at)[0]

    def field(table: int, slot: int) -> int:
        layout, at = table - number("i", table), 4 + 2 * slot
        return number("H", layout + at) if at < number("H", layout) else 0

    if message.type != "record batch":
        return False
    header = (root := number("I", 0)) + field(root, 2)
    return bool(field(header + number("I", header), 3))


def _tables(name: str, rows: pa.StructArray) -> Iterator[Readings | None]:
    """Convert each column once for all requests. A list that is null is left out of its request."""
    columns = {}
    for field, lists in zip(rows.type, rows.flatten(), strict=True):
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        if lengths.max() > MAX_ROWS:
            raise UserError(f"{name}.{field.name[:64]}: a table may have {MAX_ROWS} rows at most.")
        values = _seconds(f"{name}.{field.name}", lists.flatten()) if field.name in _TABLES[name] else _numbers(lists)
        parts = zip(pairwise([0, *np.cumsum(lengths).tolist()]), lists.is_valid().to_pylist(), strict=True)
        columns[field.name] = [values[first:end] if is_given else None for (first, end), is_given in parts]
    for at, is_given in enumerate(rows.is_valid().to_pylist()):
        own = {column: part for column, parts in columns.items() if (part := parts[at]) is not None}
        time, issued_at = own.pop("time", _YEARS[:0]), own.pop("issued_at", None) if name == "weather" else None
        yield Readings(time, own, issued_at) if is_given else None


def _numbers(lists: pa.ListArray) -> Any:
    values = lists.flatten().to_numpy(zero_copy_only=False)
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _seconds(field: str, stamps: pa.TimestampArray) -> Any:
    seconds = stamps.view(pa.int64()).fill_null(0).to_numpy() // _TICKS[stamps.type.unit]
    if ((seconds < _YEARS[0]) | (seconds >= _YEARS[1])).any():
        raise UserError(f"{field}: a time is null, or outside the years 1971 to 2199.")
    return seconds
