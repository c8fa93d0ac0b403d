"""How a plant's tables are laid out, be they files, queries or DataFrames."""

import codecs
import re
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from pvray.experiment.sql import Sql
from pvray.site import IntervalLabel, Latitude, Longitude
from pvray.values import Duration, Value, ZoneName

DateOrder = Literal["dmy", "mdy", "ymd"]
Spacing = Literal["regular", "uneven", "on_change"]
PowerUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
WeatherUnit = Literal[
    "W/m2", "kW/m2", "Wh/m2", "kWh/m2", "J/m2", "kJ/m2", "MJ/m2", "J/cm2",
    "C", "K", "F",
    "m/s", "km/h", "mph", "kn",
    "hPa", "Pa", "kPa", "inHg",
    "%", "fraction", "tenths", "oktas",
]  # fmt: skip

POWER_FORECAST = "power_forecast_"
"""With its name, the column of another forecaster's power among the forecast weather."""

CURTAILED = "curtailed"
"""Beside measured power, the column that is not 0 where the power is no truth."""

_RESERVED = ("time", "issued_at", "power_kw", "plant")


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


def _column_named(value: object) -> object:
    return {"column": value} if isinstance(value, str | int) else value


def _unreserved(name: str) -> str:
    if name in _RESERVED:
        raise ValueError(f"{name} is reserved. Give the weather variable another name")
    return name


# YAML reads a column or a plant called 7 as a number.
Name = Annotated[str, Field(coerce_numbers_to_str=True)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
"""One name or a list of them."""
Label = Annotated[str, Field(pattern=r"^\w[\w-]{0,47}$", coerce_numbers_to_str=True)]
"""A name that becomes part of a column's."""


class Power(Value):
    column: Names = ()
    """Several columns, or a pattern like `inverter *`, are summed."""
    unit: PowerUnit | None = None
    counter: bool | None = None
    """Whether energy is a running total. By default the values tell."""
    scale: float = 1
    """A factor on the values, such as -1 for a meter that counts output as negative."""
    sum_over: Name | None = None
    """A column that names the inverters to sum, `file` where each has a file, or `row` for a row each per stamp."""


class Variable(Value):
    column: Name
    unit: WeatherUnit | None = None
    interval_label: IntervalLabel | None = None
    """Where it differs from the file's, as that of radiation often does."""
    accumulated: bool = False
    restarts_at: str | None = None
    """The time of day of a sum's first stamp. By default a sum restarts where it falls."""

    @field_validator("restarts_at", mode="before")
    @classmethod
    def _read_clock(cls, value: object) -> object:
        if value is None or re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", str(value)):
            return value
        raise ValueError('write the time of day in quotes, like "01:00"')

    @model_validator(mode="after")
    def _restarts_a_sum(self) -> Self:
        if self.restarts_at and not self.accumulated:
            raise ValueError("restarts_at needs accumulated: true")
        return self


Variables = dict[
    Annotated[str, Field(min_length=1), AfterValidator(_unreserved)],
    Annotated[Variable, BeforeValidator(_column_named)],
]


class Conventions(Value):
    """How a plant's history was written. It settles what a short, recent file cannot show by itself."""

    time: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    interval_label: IntervalLabel | None = None
    ending: tuple[str, ...] = ()
    """Columns of weather that their format gives as means up to the stamp."""
    power: tuple[str, ...] = ()
    unit: str | None = None
    counter: bool | None = None
    spacing: Spacing | None = None
    unit_factor: float | None = None
    """What the newest readings were multiplied by, where their unit had changed under one header."""


class TableLayout(Value):
    """The keys that any table has. What is left out is read from the table, if that leaves no doubt."""

    sql: Sql | None = Field(None, exclude_if=lambda value: value is None)
    """In place of a path."""
    time: Names = ()
    """The stamps' column, or their parts: date and time, or year, month, day, hour and minute."""
    timezone: ZoneName | None = None
    """Of the stamps; defaults to the plant's."""
    ignore_offsets: bool = False
    """Read the stamps as a clock in `timezone`, whatever offset they carry."""
    interval_label: IntervalLabel | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Name | None = None
    """The sheet of a workbook, or the key of the list in a JSON file."""
    where: dict[Name, Names] = Field(default_factory=dict)
    """Keep the rows in which each of these columns has one of the given values."""
    missing: Annotated[tuple[float, ...], BeforeValidator(_listed)] = ()
    """Numbers that stand for no value, beside the usual ones."""
    issued_at: Name | None = None
    """The column that says when a weather forecast became available."""
    observed: Variables = Field(default_factory=dict)
    """Weather that is known up to the issue time: our name to the file's column."""
    forecast: Variables = Field(default_factory=dict)
    """Weather that is known over the horizon as well."""
    power_forecasts: dict[Label, Name] = Field(default_factory=dict)
    """Other forecasters' power, in the unit of the plant's: a name to the file's column."""
    conventions: SkipJsonSchema[Conventions | None] = Field(None, exclude_if=lambda value: value is None)
    """Not for experiment files: training notes it in the bundle."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not a text encoding. Write it like utf-8, cp1252 or gb18030") from None
        return name and codecs.lookup(name).name


class WeatherFile(TableLayout):
    path: str | None = None
    """By default the plant's own files, with their layout."""
    name: Label | None = None
    """Tells its forecast from other sources'. By default `file1`, `file2` and so on."""
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    """Of the station, which weights it by inverse distance when it fills another's gaps."""

    @model_validator(mode="after")
    def _gives_weather(self) -> Self:
        if not (self.observed or self.forecast or self.power_forecasts):
            raise ValueError("name the file's columns under observed, forecast or power_forecasts")
        if self.path and self.sql:
            raise ValueError("the weather comes from a path or from sql. Keep one")
        if self.observed and self.issued_at:
            raise ValueError("a file with issued_at holds forecasts. Move its observed columns to forecast")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("set both latitude and longitude, or neither")
        return self


class WeatherProvider(Value):
    """Forecasts that pvray fetches for the plant's position."""

    provider: Literal["open-meteo"]
    models: Annotated[tuple[Label, ...], BeforeValidator(_listed)] = ()
    """By default good ones for the position."""
    api: Literal["freshest", "previous_runs", "single_runs"] = "freshest"
    """What training reads. A live forecast always reads the newest run."""
    url: str | None = Field(None, pattern=r"^https?://[^\s@]+$")
    """Of a server of one's own."""
    delay: Duration | dict[Label, Duration] | None = None
    """From a run's start until it is published, for all models or by model."""


def _kind_of_entry(entry: object) -> str:
    provided = "provider" in entry if isinstance(entry, dict) else isinstance(entry, WeatherProvider)
    return "<WeatherProvider>" if provided else "<WeatherFile>"


WeatherEntry = Annotated[
    Annotated[WeatherFile, Tag("<WeatherFile>")] | Annotated[WeatherProvider, Tag("<WeatherProvider>")],
    Discriminator(_kind_of_entry),
]


class Source(TableLayout):
    power: Annotated[Power, BeforeValidator(_column_named)] = Power()
    weather: Annotated[tuple[WeatherEntry, ...], BeforeValidator(_listed)] = ()
    latency: Duration | None = Field(None, le=timedelta(days=7))
    """A measurement arrives this long after it is complete."""
    curtailed: Name | None = None
    """A column that is not 0 while output was held down."""
    perfect_weather: bool = False
    """Let observed weather stand in for a forecast. Every score then says so."""

    @property
    def weather_files(self) -> tuple[WeatherFile, ...]:
        return tuple(entry for entry in self.weather if isinstance(entry, WeatherFile))

    @property
    def providers(self) -> tuple[WeatherProvider, ...]:
        return tuple(entry for entry in self.weather if isinstance(entry, WeatherProvider))

    @field_validator("latency", mode="before")
    @classmethod
    def _none_for_zero(cls, value: object) -> object:
        return None if re.fullmatch(r"0 ?(d|h|min|s)?", str(value)) else value

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [file.name for file in self.weather_files if file.name]
        names += [model for provider in self.providers for model in provider.models or (provider.provider,)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"weather names {twice[0]} twice. Keep one")
        return self

    @model_validator(mode="after")
    def _no_hidden_foresight(self) -> Self:
        """This catches the plainest case before any file is read."""
        layouts: tuple[TableLayout, ...] = (self, *self.weather_files)
        for layout in layouts:
            observed = {variable.column for variable in layout.observed.values()}
            both = sorted(observed & {variable.column for variable in layout.forecast.values()})
            if both and not self.perfect_weather:
                raise ValueError(
                    f"the column {both[0]} is both observed and forecast, so scores would rest on perfect weather. "
                    "Remove one of the two, or set source.perfect_weather to true"
                )
        return self
