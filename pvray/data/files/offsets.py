"""Give stamps to JSON readings that are placed by their distance from a start time."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

from pvray.cells import limits
from pvray.data.raw_table import fold

_START = re.compile(r"(start|begin|base)(s|time|date|datetime|timestamp|at)?|from|t0")
_SECONDS_IN = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 0.001, "min": 60, "minutes": 60}
_UNITS = "|".join(_SECONDS_IN)
_OFFSET = re.compile(rf"(?:offset|elapsed)(?:in)?({_UNITS})")
_INTERVAL = re.compile(rf"(?:interval|step|resolution)(?:length)?(?:in)?({_UNITS})")
_DURATION = re.compile(r"(?i)(?:PT)?(\d+) ?(s|m|min|h)")
_LONGEST_OFFSET = 10**8
"""Seconds. Larger numbers count from 1970."""


def with_stamps(name: str, node: Any, start: datetime | None = None, depth: int = 1) -> Any:
    """Return the document with stamps in place of offsets, each counted from the nearest start above it.

    Offsets are the keys of an object, a field of each record, or the positions in a list beside an interval.
    """
    limits.check_depth(name, depth)
    if isinstance(node, list):
        if start and (records := _from_records(node, start)):
            return records
        holds_series = node and isinstance(node[0], dict) and any(isinstance(v, dict | list) for v in node[0].values())
        return [with_stamps(name, item, start, depth + 1) for item in node] if holds_series else node
    if not isinstance(node, dict):
        return node
    if start and _are_offsets(list(node)):
        return {_stamp(start, int(key)): node[key] for key in sorted(node, key=int)}
    start = _start_in(node) or start
    children = {key: with_stamps(name, child, start, depth + 1) for key, child in node.items()}
    return _from_positions(node, start) | children if start else children


def _are_offsets(keys: list[str]) -> bool:
    """Strings or phases are numbered too, but one after the other."""
    if not keys or not all(key.isascii() and key.isdigit() and len(key) < 10 for key in keys):
        return False
    numbers = sorted(map(int, keys))
    return numbers == [0] or 10 * len(numbers) <= numbers[-1] < _LONGEST_OFFSET


def _from_records(records: list[Any], start: datetime) -> list[Any] | None:
    first = records[0] if records and isinstance(records[0], dict) else {}
    for key in first:
        if not (named := _OFFSET.fullmatch(fold(key))):
            continue
        offsets = [record.get(key) if isinstance(record, dict) else None for record in records]
        # An offset from UTC is the same in most records.
        if all(map(_is_offset, offsets)) and len(set(offsets)) > len(offsets) / 2 > 1:
            scale = _SECONDS_IN[named[1]]
            return [
                {"time": _stamp(start, record[key] * scale)} | {k: v for k, v in record.items() if k != key}
                for record in records
            ]
    return None


def _from_positions(node: dict[str, Any], start: datetime) -> dict[str, list[str]]:
    """Return the stamps to stand beside plain lists of values."""
    lists = [value for value in node.values() if isinstance(value, list) and len(value) > 1]
    step = next(filter(None, (_interval(key, value) for key, value in node.items())), None)
    if not step or not lists or not all(item is None or _is_offset(item) for values in lists for item in values[:1]):
        return {}
    count = max(map(len, lists))
    return {"time": [_stamp(start, at * step) for at in range(count)]} if count * step < 10 * _LONGEST_OFFSET else {}


def _interval(key: str, value: Any) -> float | None:
    """Return the seconds. A bare number below 120 could as well be minutes, and is left alone."""
    if not (named := _INTERVAL.fullmatch(fold(key))):
        return None
    if isinstance(value, str) and (written := _DURATION.fullmatch(value)):
        return int(written[1]) * {"s": 1, "m": 60, "h": 3600}[written[2][0].lower()]
    return value * _SECONDS_IN[named[1]] if _is_offset(value) and (named[1] or value >= 120) else None


def _start_in(node: dict[str, Any]) -> datetime | None:
    for key, value in node.items():
        if not isinstance(value, str | int) or not _START.fullmatch(fold(key)):
            continue
        try:
            if isinstance(value, str):
                start = datetime.fromisoformat(value)
            else:
                start = datetime.fromtimestamp(value / 1000 if value > 10**11 else value, UTC)
        except (ValueError, OverflowError, OSError):
            continue
        if 1980 < start.year < 2250:
            return start
    return None


def _is_offset(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 6 * _LONGEST_OFFSET


def _stamp(start: datetime, seconds: float) -> str:
    return (start + timedelta(seconds=round(seconds))).isoformat(timespec="seconds")
