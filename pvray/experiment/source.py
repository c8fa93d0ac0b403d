"""How a plant's files are laid out."""

from typing import Literal

from pvray.site import IntervalLabel
from pvray.values import Value, ZoneName


class Power(Value):
    column: str | None = None
    unit: Literal["W", "kW", "MW"] | None = None


class Source(Value):
    time: str | None = None
    timezone: ZoneName | None = None
    """Of the stamps; defaults to the plant's."""
    interval_label: IntervalLabel = "instant"
    power: Power = Power()
    observed: dict[str, str] = {}
    """Weather that is known up to the issue time: our name to the file's column."""
    forecast: dict[str, str] = {}
    """Weather that is known over the horizon as well."""
