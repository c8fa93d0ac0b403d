"""What is forecast, when, and which part of the history is held out."""

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pvray.values import Duration, Value

Level = Annotated[float, Field(ge=0.001, le=0.999)]


class Task(Value):
    """Either `every` with `horizon`, or `issue_at` with `covers`."""

    every: Duration | None = None
    horizon: Duration | None = None
    issue_at: time | None = None
    covers: Literal["next_day"] | None = None
    resolution: Duration | None = None
    """The forecast's step; by default that of the data."""
    quantiles: tuple[Level, ...] = Field((0.05, 0.25, 0.5, 0.75, 0.95), min_length=1)
    test_from: datetime | None = None
    """By default the last fifth of the history is the test period."""
    test_until: datetime | None = None
    refit: Duration | Literal["monthly"] | None = None
    """How often the backtest refits the members on all earlier data."""
    recent_power: bool = True
    """False makes a weather-to-power task, in which only the baselines see measurements."""
    neighbours: bool | Literal["auto"] = "auto"
    """Whether other plants' measurements are inputs. `auto` uses them where validation shows a gain."""
    history: Duration | None = Field(None, le=timedelta(days=21))
    """How much history a forecast is given, where that is over eight days. Training sets it for `chronos-2`."""

    @field_validator("issue_at", mode="before")
    @classmethod
    def _read_clock(cls, value: object) -> object:
        if isinstance(value, int):  # YAML reads a bare 10:00 as the base-60 number 600
            raise ValueError('write the time of day in quotes, like "10:00"')
        return f"0{value}" if isinstance(value, str) and re.match(r"\d:", value) else value

    @field_validator("test_from", "test_until", mode="before")
    @classmethod
    def _read_date(cls, value: object) -> object:
        if isinstance(value, int | float):
            raise ValueError("write a date, like 2024-06-01 or 2024-06-01T00:00:00+02:00")
        return datetime.combine(value, time()) if type(value) is date else value

    @field_validator("test_from", "test_until")
    @classmethod
    def _in_utc(cls, value: datetime | None) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))

    @field_validator("quantiles")
    @classmethod
    def _in_order(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(levels)))

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("every", "horizon", "issue_at", "covers") if getattr(self, key) is not None}
        if given not in ({"every", "horizon"}, {"issue_at", "covers"}):
            found = " and ".join(sorted(given)) or "none of them"
            raise ValueError(f"set either every and horizon, or issue_at and covers; found {found}")
        if self.issue_at and self.issue_at.tzinfo:
            raise ValueError("issue_at is the plant's own time; leave out the offset")
        if self.every and self.every < timedelta(minutes=1):
            raise ValueError("every must be 1min or more")
        if self.horizon and self.horizon > timedelta(days=16):
            raise ValueError("horizon can be 16d at most, as far as weather forecasts reach")
        if self.resolution and not (
            timedelta(minutes=1) <= self.resolution <= timedelta(hours=1) and not timedelta(hours=1) % self.resolution
        ):
            raise ValueError("resolution must lie between 1min and 1h and divide an hour, like 5min or 15min")
        if self.neighbours is True and not self.recent_power:
            raise ValueError("neighbours are measurements, which recent_power: false rules out. Leave one of them out")
        if self.test_from and self.test_until and self.test_until <= self.test_from:
            raise ValueError("test_until must come after test_from")
        return self
