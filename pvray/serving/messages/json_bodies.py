"""Bodies as JSON. Their tables become arrays column by column, so a fleet's numbers are never all Python objects."""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import orjson
from msgspec import Meta, Raw
from msgspec.json import Decoder

from pvray.arrays import Floats, Ints
from pvray.errors import UserError
from pvray.features.timeline import Readings
from pvray.serving.limits import MAX_ROWS, MAX_TIME_LENGTH
from pvray.serving.messages.requests import ArrayColumns, times_of

_fields = Decoder(dict[str, Raw]).decode
_items = Decoder(list[Raw]).decode
_values = Decoder(Annotated[list[float | None], Meta(max_length=MAX_ROWS)]).decode
_texts = Decoder(Annotated[list[Annotated[str, Meta(max_length=MAX_TIME_LENGTH)]], Meta(max_length=MAX_ROWS)]).decode

_MOST_REMEMBERED_BYTES = 1 << 20


def read_body(body: bytes) -> Any:
    """A body with anything amiss is read as plain JSON, so that the schema can name the mistake."""
    try:
        fields = _fields(body)
        if "requests" not in fields:
            return _request(fields)
        requests = [_request(_fields(each)) for each in _items(fields.pop("requests"))]
        return {"requests": requests, **_request(fields)}
    except (ValueError, KeyError, RecursionError, UserError):
        return orjson.loads(body)


def _request(fields: dict[str, Raw]) -> dict[str, Any]:
    return {name: _field(name, value) for name, value in fields.items()}


def _field(name: str, value: Raw) -> Any:
    if name not in ("history", "weather", "neighbours") or _is_null(value):
        return orjson.loads(bytes(value))
    if name == "neighbours":
        return {plant: _table(_fields(history), None) for plant, history in _fields(value).items()}
    columns = _fields(value)
    return _table(columns, columns.pop("issued_at", None) if name == "weather" else None)


def _table(columns: dict[str, Raw], issued_at: Raw | None) -> ArrayColumns:
    time = _times(columns.pop("time"))
    runs = None if issued_at is None or _is_null(issued_at) else _times(issued_at)
    return ArrayColumns.of(Readings(time, {name: _numbers(column) for name, column in columns.items()}, runs))


def _is_null(value: Raw) -> bool:
    return value == Raw(b"null")


def _numbers(column: Raw) -> Floats:
    values = _values(column)
    return np.fromiter(values, float, len(values))


def _times(column: Raw) -> Ints:
    if len(column) > _MOST_REMEMBERED_BYTES:
        return times_of(_texts(column))
    return _remembered_times(bytes(column)).copy()


@lru_cache(maxsize=8)
def _remembered_times(column: bytes) -> Ints:
    """A fleet's plants mostly send the same column, which is faster to look up as one text."""
    return times_of(_texts(column))
