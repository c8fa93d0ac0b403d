"""Find the rows in JSON, however a monitoring API has wrapped them."""

import json
import re
from typing import Any

from pvray.errors import UserError

Record = dict[str, Any]

_STAMP_KEY = re.compile(r"\d{4}-\d\d-\d\d.*|\d{10}|\d{13}")


def read_records(name: str, text: str, wanted: str | None) -> tuple[list[Record], Record]:
    """Return flat records, and the values that stand outside them. `wanted` is the key to follow at a fork."""
    try:
        return _records(name, _parse(text), wanted)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{name}: this is not valid JSON ({error}). Export it again.") from None


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.split("\n") if line.strip()]


def _records(name: str, node: Any, wanted: str | None) -> tuple[list[Record], Record]:
    if isinstance(node, list):
        return [row for item in node for row in _item(name, item, wanted)], {}
    if not isinstance(node, dict):
        return [], {}
    if node and all(map(_STAMP_KEY.fullmatch, node)):
        values = (value if isinstance(value, dict) else {"value": value} for value in node.values())
        return [{"time": key} | _scalars(value) for key, value in zip(node, values, strict=True)], {}
    notes = _scalars(node)
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    arrays = {key: value for key, value in lists.items() if not isinstance(value[0], dict | list)}
    branches = {
        key: found
        for key, child in node.items()
        if key not in arrays and isinstance(child, dict | list) and (found := _records(name, child, wanted))[0]
    }
    if not branches:
        length = max(map(len, arrays.values()), default=0)
        columns = {key: value for key, value in arrays.items() if len(value) == length}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return (rows if len(columns) > 1 else []), notes
    key = _branch(name, {key: len(rows) for key, (rows, _) in branches.items()}, wanted)
    rows, inner = branches[key]
    labels = arrays.get("columns", [])
    if len(labels) == len(rows[0]):
        rows = [dict(zip(map(str, labels), row.values(), strict=False)) for row in rows]
    units = node.get(f"{key}_units")
    named = {f"unit of {column}": unit for column, unit in units.items()} if isinstance(units, dict) else {}
    return rows, {note: value for note, value in notes.items() if not note.startswith(f"{key}.")} | inner | named


def _item(name: str, item: Any, wanted: str | None) -> list[Record]:
    if isinstance(item, list):
        return [{f"column {j + 1}": cell for j, cell in enumerate(item)}]
    if not isinstance(item, dict):
        return []
    if not any(isinstance(value, dict | list) for value in item.values()):
        return [item]
    rows, notes = _records(name, item, wanted)
    return [notes | row for row in rows] or [notes]


def _branch(name: str, sizes: dict[str, int], wanted: str | None) -> str:
    if wanted in sizes:
        return str(wanted)
    longest = [key for key, size in sizes.items() if 2 * size > max(sizes.values())]
    if len(longest) > 1:
        raise UserError(f"{name}: there are several lists of rows. Set source.sheet to one of {', '.join(longest)}.")
    return longest[0]


def _scalars(node: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= _scalars(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            flat[prefix + key] = value
    return flat
