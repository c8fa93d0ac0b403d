"""A family's settings, with each search range written on the field that it tunes."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from pvray.values import Value


@dataclass(frozen=True)
class Between:
    """Search a number from `low` to `high`, both included. An int field stays whole."""

    low: float
    high: float
    log: bool = False


@dataclass(frozen=True, init=False)
class OneOf:
    """Search among these JSON values."""

    options: tuple[Any, ...]

    def __init__(self, *options: Any) -> None:
        object.__setattr__(self, "options", options)


@dataclass(frozen=True)
class Preferred:
    """The value that new runs start from. The field's default is for stored models that predate the field."""

    value: Any


Scope = Literal["plant", "fleet", "both"]


class Settings(Value):
    """What every family can set. A field without `Between` or `OneOf` is not searched."""

    scope: Annotated[Scope, OneOf("plant", "fleet", "both")] = "plant"
    """A model per plant, one pooled over the fleet, or the mean of the two."""
    span_days: Annotated[int | None, OneOf(None, None, None, 365, 120), Field(ge=1)] = None
    """Fit on this many of the latest days only. None is listed thrice because it usually wins."""
