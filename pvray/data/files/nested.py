"""Find the rows in JSON, however a monitoring API has wrapped them."""

import json
import re
from typing import Any

import numpy as np

from pvray.cells import limits
from pvray.cells.sheets import as_array, spelt
from pvray.data.files.day_rows import unfolded
from pvray.data.files.offsets import with_stamps
from pvray.data.parsing.questions import Question
from pvray.data.parsing.statements import unit_in_title, zone_in
from pvray.data.parsing.time_columns import TIME_WORD
from pvray.data.parsing.units import spelt_unit, unit_in
from pvray.data.plant import Finding
from pvray.data.raw_table import Column, RawTable, Stated, fold
from pvray.errors import UserError

JsonObject = dict[str, Any]

_STAMP_KEY = re.compile(r"\d{4}-\d\d-\d\d.*|\d{10}|\d{13}")
_STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?![\d.])|\d:\d\d|^(19|20)\d{6}|^1\d{9}")
_PARTS = ("year", "month", "day", "hour", "hr", "minute")


def parse_json(name: str, text: str) -> Any:
    """Read one document, or one on each line."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]
    except RecursionError:
        return limits.check_depth(name, limits.MAX_DEPTH + 1)
    except ValueError as error:
        raise UserError(f"{name}: this is not valid JSON ({error}). Export it again.") from None


def json_table(name: str, document: Any, wanted: str | None) -> RawTable:
    """Return a row per reading. `wanted` is the key to follow at a fork."""
    search = _ListFinder(name, wanted)
    records, found = search.records(with_stamps(name, document), 1)
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not keys:
        raise UserError(f"{name}: found no list of records in this JSON. Check that this is the right file.")
    limits.check_shape(name, len(records), len(keys))
    notes = {key: spelt(value) for key, value in found.items()}
    columns = {
        spelt(key): Column(
            as_array([record.get(key) for record in records]),
            (key.rpartition(".")[2],),
            spelt_unit(spelt((found | records[0]).get(f"unit of {key}"))) or unit_in(key),
            listed=bool(re.search(r"\.\d+(\.|$)", key)),
            shared=key in search.shared,
        )
        for key in keys
        if not key.startswith("unit of ")
    }
    said = {fold(key.rpartition(".")[2]): text for key, text in notes.items()}
    zone = zone_in(said.get("timezone") or said.get("tz") or "")
    unit = unit_in_title(f"{key}: {text}" for key, text in said.items() if len(text) < 20)
    findings = [
        Finding(kind="choice", rows=0, message=f"The list {key} is read, and not {others}. Set source.sheet to choose.")
        for key, others in search.choices.items()
    ]
    stated = Stated(zone=zone, unit=unit)
    table = RawTable(name, "JSON records", columns, np.arange(len(records)), notes=notes, stated=stated)
    table = unfolded(table)
    return table.noting(*findings)


class _ListFinder:
    def __init__(self, name: str, wanted: str | None) -> None:
        self._name, self._wanted = name, wanted
        self.shared: set[str] = set()
        """Keys that a group of rows has once, and that each of its rows repeats."""
        self.choices: dict[str, str] = {}

    def records(self, node: Any, depth: int) -> tuple[list[JsonObject], JsonObject]:
        """Return flat records, and the values that stand outside them."""
        limits.check_depth(self._name, depth)
        if isinstance(node, list):
            groups = self._holds_groups(node, depth)
            return [row for item in node for row in self._item(item, depth + 1, group=groups)], {}
        if not isinstance(node, dict):
            return [], {}
        if _keyed_by_time(node):
            values = (value if isinstance(value, dict) else {"value": value} for value in node.values())
            return [{"time": key} | self._flat(value, depth) for key, value in zip(node, values, strict=True)], {}
        notes = self._flat(node, depth, lists=False)
        lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
        arrays = {key: value for key, value in lists.items() if not isinstance(value[0], dict | list)}
        branches = {
            key: found
            for key, child in node.items()
            if key not in arrays and isinstance(child, dict | list) and (found := self.records(child, depth + 1))[0]
        }
        length = max(map(len, arrays.values()), default=0)
        columns = {key: value for key, value in arrays.items() if len(value) == length}
        longer = all(2 * len(rows) <= length for rows, _ in branches.values()) and self._wanted not in branches
        if not branches or (len(columns) > 1 and longer and any(map(_count_times, columns.values()))):
            rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
            return (rows if len(columns) > 1 else []), notes
        key = self._branch({key: rows for key, (rows, _) in branches.items()})
        rows, inner = branches[key]
        labels = arrays.get("columns", [])
        if len(labels) == len(rows[0]):
            rows = [dict(zip(map(str, labels), row.values(), strict=False)) for row in rows]
        units = node.get(f"{key}_units")
        named = {f"unit of {column}": unit for column, unit in units.items()} if isinstance(units, dict) else {}
        return rows, {note: value for note, value in notes.items() if not note.startswith(f"{key}.")} | inner | named

    def _holds_groups(self, items: list[Any], depth: int) -> bool:
        """Tell meters, days or runs, which each hold readings, from readings that hold details like their strings."""
        sample = [item for item in items[:: max(1, len(items) // 50)] if isinstance(item, dict)]
        if not any(_time_of(self._flat(item, depth, lists=False)) for item in sample):
            return True
        return sum(count for item in sample if (count := self._most_times(item, depth)) > 1) >= 2 * len(sample)

    def _most_times(self, node: Any, depth: int) -> int:
        limits.check_depth(self._name, depth)
        if isinstance(node, dict):
            inner = (self._most_times(child, depth + 1) for child in node.values())
            return len(node) if _keyed_by_time(node) else max(inner, default=0)
        if isinstance(node, list):
            return max([_count_times(node), *(self._most_times(child, depth + 1) for child in node[:50])])
        return 0

    def _item(self, item: Any, depth: int, *, group: bool) -> list[JsonObject]:
        if isinstance(item, list):
            return [{f"column {j + 1}": cell for j, cell in enumerate(item)}]
        if not isinstance(item, dict):
            return []
        if not any(isinstance(value, dict | list) for value in item.values()):
            return [item]
        if not group:
            return [self._flat(item, depth)]
        rows, notes = self.records(item, depth)
        if len(rows) > 1:
            self.shared |= notes.keys() - rows[0].keys()
        return [notes | row for row in rows] or [notes]

    def _branch(self, branches: dict[str, list[JsonObject]]) -> str:
        if self._wanted in branches:
            return str(self._wanted)
        sizes = {key: len(rows) for key, rows in branches.items() if _time_of(rows[0])}
        sizes = sizes or {key: len(rows) for key, rows in branches.items()}
        longest = [key for key, size in sizes.items() if 2 * size > max(sizes.values())]
        if len(longest) > 1:
            message = f"{self._name}: there are several lists of rows. Set source.sheet to one of {', '.join(longest)}."
            raise Question(message, "sheet", longest)
        if others := [key for key, size in sizes.items() if key != longest[0] and size > 2]:
            self.choices[longest[0]] = ", ".join(others)
        return longest[0]

    def _flat(self, node: JsonObject, depth: int, prefix: str = "", *, lists: bool = True) -> JsonObject:
        """Name each value by its path, like `solar.arrays.2.power`."""
        limits.check_depth(self._name, depth)
        flat: JsonObject = {}
        for key, value in node.items():
            if isinstance(value, list) and lists:
                value = {str(number): item for number, item in enumerate(value, start=1)}
            if isinstance(value, dict):
                flat |= self._flat(value, depth + 1, f"{prefix}{key}.", lists=lists)
            elif not isinstance(value, list):
                flat[prefix + key] = value
        return flat


def _keyed_by_time(node: JsonObject) -> bool:
    return bool(node) and all(map(_STAMP_KEY.fullmatch, node))


def _time_of(record: JsonObject) -> tuple[str, ...]:
    """Return what a record has by way of a time."""
    return tuple(
        str(value)
        for key, value in record.items()
        if not isinstance(value, dict | list)
        and (
            fold(key) in _PARTS
            or (
                (isinstance(value, str) or key == "column 1" or TIME_WORD.search(fold(key)))
                and _STAMP.search(str(value))
            )
        )
    )


def _count_times(items: list[Any]) -> int:
    """Count the different times in a list of records, of rows or of stamps."""
    records = (
        item if isinstance(item, dict) else {"time": item[0] if isinstance(item, list) and item else item}
        for item in items[:200]
    )
    return len(set(filter(None, map(_time_of, records))))
