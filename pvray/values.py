"""Frozen, self-checking value types, and the field types that they share."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Annotated, Any, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError
from pydantic.json_schema import SkipJsonSchema

from pvray.errors import suggest

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_TAG = re.compile(r"<\w+>|\[key\]|(function-before|dict|constrained-float|float)(\[.*\])?")
"""How pydantic names the branch of a union in an error's place. A model is tagged `<ItsName>`."""


class Value(BaseModel):
    """A model that cannot change and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def parse_duration(value: object) -> timedelta:
    """Read `90s`, `15min`, `4h` or `7d`."""
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d{1,7}(?:\.\d+)?)\s*(d|h|min|s)\s*", value.lower())):
        value = timedelta(seconds=float(match[1]) * _SECONDS[match[2]])
    if not isinstance(value, timedelta) or value < timedelta(seconds=1):
        raise ValueError(f"{value!r} is not a duration. Write a positive number and a unit, like 90s, 15min, 4h or 7d")
    return value


def listed(items: Sequence[str]) -> str:
    """Write `a`, `a and b` or `a, b and c`."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def format_duration(duration: timedelta) -> str:
    """Write a duration in its largest whole unit."""
    seconds = round(duration.total_seconds())
    return next(f"{seconds // size}{unit}" for unit, size in _SECONDS.items() if seconds % size == 0)


def zone(name: str) -> tzinfo:
    """Return the zone for an IANA name, or for a fixed offset such as `UTC+9:30` or `-07:00`."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d|0\d|1[0-4])(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone. Write it like Europe/Berlin, UTC or UTC+9:30") from None


def _checked_zone(name: str) -> str:
    zone(name)
    return name


def _read_start(value: object) -> object:
    if isinstance(value, int | float):
        raise ValueError("write a date, like 2024-06-15 or 2024-06-15T12:00:00+02:00")
    return datetime.combine(value, time()) if type(value) is date else value


Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(format_duration, when_used="json")]
ZoneName = Annotated[str, AfterValidator(_checked_zone)]
LocalTime = Annotated[datetime, BeforeValidator(_read_start)]
"""In the plant's zone, unless it has an offset."""


def describe(error: ValidationError, model: type[BaseModel]) -> str:
    """Turn a validation error into one line per mistake, each naming its key."""
    lines = []
    problems = error.errors()
    # A list whose only item is wrong is also too short; the item is the cause.
    problems = [problem for problem in problems if problem["type"] != "too_short"] or problems
    # A misspelt key is also a missing one; the spelling is the cause.
    for problem in [p for p in problems if p["type"] == "extra_forbidden"] or problems:
        key = ".".join(_as_written(part) for part in problem["loc"] if not _TAG.fullmatch(str(part)))
        if problem["type"] == "extra_forbidden":
            *path, last = problem["loc"]
            message = f"unknown key. {suggest(str(last), _keys_at(model, path))}"
        elif problem["type"] == "missing":
            message = "this key is required. Add it."
        else:
            message = problem["msg"].removeprefix("Value error, ").rstrip(".") + "."
        lines.append(f"{key}: {message}" if key else message)
    return "\n  ".join(list(dict.fromkeys(lines))[:8])


def _as_written(key: int | str) -> str:
    """pydantic names a key that YAML has read as a date by its `repr`."""
    found = re.match(r"datetime\.date(?:time)?\((\d+), (\d+), (\d+)", str(key))
    return date(*map(int, found.groups())).isoformat() if found else str(key)


def _keys_at(model: type[BaseModel], path: list[int | str]) -> list[str]:
    choices = [model]
    for part in path:
        if part in model.model_fields:
            choices = list(_models_in(model.model_fields[str(part)].annotation)) or [model]
        model = next((choice for choice in choices if part == f"<{choice.__name__}>"), choices[0])
    return [
        field.alias or key
        for key, field in model.model_fields.items()
        if SkipJsonSchema not in map(type, field.metadata)
    ]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _models_in(argument)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def format_amount(value: float, digits: int = 3) -> str:
    """Write at least so many significant digits, and never an exponent: 0.0123, 12.3 or 70,512."""
    magnitude = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else digits
    text = f"{value:z,.{min(max(digits - 1 - magnitude, 0), 6)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text
