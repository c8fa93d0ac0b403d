"""The plants of an experiment, as the user describes them."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from pvray.cells.listing import read_listing
from pvray.errors import UserError, suggest
from pvray.experiment.availability import AvailablePeriod
from pvray.experiment.source import Conventions, Source, TableLayout, WeatherFile
from pvray.experiment.sql import Sql
from pvray.site import Array, Azimuth, Dated, DatedArrays, Latitude, Longitude, Tilt
from pvray.storage import Location
from pvray.values import LocalTime, Value, ZoneName, zone

_NUMBERS = ("capacity_kw", "limit_kw", "latitude", "longitude", "tilt", "azimuth")
_TABLE_KEYS = ("id", "path", "timezone", *_NUMBERS)
_MAX_TABLE_BYTES = 16 * 2**20


Kilowatts = Annotated[float, Field(gt=0)]
_BY_FORM = Discriminator(lambda value: "<Dated>" if isinstance(value, dict) else "<Number>")
_Undated = Annotated[Kilowatts, Tag("<Number>")]
Limit = Annotated[
    _Undated | Annotated[dict[LocalTime, Kilowatts | None], Field(min_length=1), Tag("<Dated>")], _BY_FORM
]
T = TypeVar("T")
MaybeDated = Annotated[
    Annotated[T, Tag("<Number>")] | Annotated[dict[LocalTime, T], Field(min_length=1), Tag("<Dated>")], _BY_FORM
]
"""One value, or the value from each date on."""


def dated(values: float | Mapping[datetime, float | None] | None, timezone: str) -> Dated:
    """Put a capacity or a limit in time order. A plain number has always held."""
    if not isinstance(values, Mapping):
        return () if values is None else ((-(2**40), values),)
    return tuple(_in_time_order(values, timezone).items())


def _in_time_order(values: Mapping[datetime, T], timezone: str) -> dict[int, T]:
    starts = (start if start.tzinfo else start.replace(tzinfo=zone(timezone)) for start in values)
    by_start = dict(zip((int(start.timestamp()) for start in starts), values.values(), strict=True))
    return {start: by_start[start] for start in sorted(by_start)}


class Plant(Value):
    id: str = Field(min_length=1, max_length=64, coerce_numbers_to_str=True)
    path: str | None = Field(None, min_length=1)
    """A file, a folder or a glob, local or a URI. A plant that comes from `source.sql` or a DataFrame has none."""
    capacity_kw: MaybeDated[Kilowatts] | None = None
    limit_kw: Limit | None = None
    """Of the inverter or of export. A dated null ends it."""
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    tilt: MaybeDated[Tilt] | None = None
    azimuth: MaybeDated[Azimuth] | None = None
    arrays: MaybeDated[tuple[Array, ...]] = ()
    timezone: ZoneName | None = None
    availability: tuple[AvailablePeriod, ...] = ()
    source: Source = Source()
    """After loading, the experiment's `source` with this plant's own keys laid over it."""

    @field_validator("id")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable() or not name.strip(". "):
            raise ValueError(f"{name!r} cannot be an id. Use printable characters, and more than dots and spaces")
        return name

    @model_validator(mode="after")
    def _whole_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("set both latitude and longitude, or neither")
        return self

    @model_validator(mode="after")
    def _whole_arrays(self) -> Self:
        if self.arrays and (self.tilt is not None or self.azimuth is not None):
            raise ValueError("arrays stand in place of tilt and azimuth. Move those into an array")
        if self.arrays and self.latitude is None:
            raise ValueError("arrays need the plant's position. Set latitude and longitude")
        for arrays in self.arrays.values() if isinstance(self.arrays, dict) else filter(None, [self.arrays]):
            total = sum(array.share for array in arrays)
            if abs(total - 1) > 0.011:
                raise ValueError(f"the shares of the arrays add up to {total:g}. Make them add up to 1")
        return self

    @model_validator(mode="after")
    def _whole_dated_orientation(self) -> Self:
        is_dated = isinstance(self.tilt, dict) or isinstance(self.azimuth, dict)
        if is_dated and None in (self.tilt, self.azimuth, self.latitude):
            raise ValueError("an orientation that changes cannot be estimated. Set tilt, azimuth and the position")
        return self

    @property
    def largest_capacity_kw(self) -> float | None:
        return max(self.capacity_kw.values()) if isinstance(self.capacity_kw, dict) else self.capacity_kw

    @property
    def tables(self) -> tuple[TableLayout, ...]:
        """The plant's own table, and then each of its weather tables."""
        return (self.source, *self.source.weather_files)

    def has_in_own_table(self, weather: WeatherFile) -> bool:
        return weather.sql is None and weather.path in (None, self.path)

    def files(self) -> tuple[str, ...]:
        """List every path or glob that the plant reads."""
        paths = [self.path, *(file.path for file in self.source.weather_files)]
        return tuple(dict.fromkeys(path for path in paths if path is not None))

    def queries(self) -> tuple[Sql, ...]:
        return tuple(table.sql for table in self.tables if table.sql)

    def relocated(self, move: Callable[[str], str]) -> "Plant":
        """Return the plant with `move` applied to each of its paths."""
        changes = [{"path": file.path and move(file.path)} for file in self.source.weather_files]
        return self._with_tables([{}, *changes]).model_copy(update={"path": self.path and move(self.path)})

    def with_queries(self, change: Callable[[Sql], Sql]) -> "Plant":
        return self._with_tables([{"sql": change(table.sql)} if table.sql else {} for table in self.tables])

    def anywhere(self) -> "Plant":
        """Return the plant without the places that its data comes from, which may change while it stays the same."""
        paths = self.files()
        plant = self.relocated(lambda path: str(paths.index(path)))
        weather = tuple(
            entry if isinstance(entry, WeatherFile) else entry.model_copy(update={"api": "freshest"})
            for entry in plant.source.weather
        )
        plant = plant.model_copy(update={"source": plant.source.model_copy(update={"weather": weather})})
        return plant.with_queries(lambda sql: Sql(url="-", query=sql.query))

    def with_own_table(self, path: str | None) -> "Plant":
        """Return the plant with its own readings in another file, or with None in no table that pvray can find."""
        changes = [{"path": None} if self.has_in_own_table(file) else {} for file in self.source.weather_files]
        return self._with_tables([{"sql": None}, *changes]).model_copy(update={"path": path})

    def with_conventions(self, conventions: Sequence[Conventions]) -> "Plant":
        """Note how each of its `tables` was written."""
        if not conventions:  # a run of format 1 noted none
            conventions = [Conventions()] * len(self.tables)
        return self._with_tables([{"conventions": each} for each in conventions])

    def _with_tables(self, changes: Sequence[Mapping[str, Any]]) -> "Plant":
        """Change keys of each of its `tables`."""
        own, of_weather = changes[0], iter(changes[1:])
        weather = tuple(
            entry.model_copy(update=next(of_weather)) if isinstance(entry, WeatherFile) else entry
            for entry in self.source.weather
        )
        return self.model_copy(update={"source": self.source.model_copy(update={**own, "weather": weather})})


class Mounting(NamedTuple):
    """How a plant's panels are stated to stand. Where that changes, `arrays` are the last of `dated`."""

    tilt: float | None
    azimuth: float | None
    arrays: tuple[Array, ...]
    dated: DatedArrays = ()

    @property
    def angles(self) -> dict[str, float]:
        """The `tilt` and `azimuth` that are stated. Of arrays, those of the largest."""
        if self.arrays:
            main = max(self.arrays, key=lambda array: array.share)
            return {"tilt": main.tilt or 0.0, "azimuth": 180.0 if main.azimuth is None else main.azimuth}
        return {key: value for key, value in (("tilt", self.tilt), ("azimuth", self.azimuth)) if value is not None}


def mounting_of(plant: Plant, timezone: str) -> Mounting:
    """Turn a dated tilt or azimuth into one array for each period."""
    tilt, azimuth, arrays = plant.tilt, plant.azimuth, plant.arrays
    if isinstance(arrays, dict):
        by_start = _in_time_order(arrays, timezone)
    elif isinstance(tilt, dict) or isinstance(azimuth, dict):
        tilts, azimuths = dated(tilt, timezone), dated(azimuth, timezone)
        starts = sorted({start for start, _ in (*tilts, *azimuths)})
        by_start = {start: (Array(tilt=_at(tilts, start), azimuth=_at(azimuths, start)),) for start in starts}
    else:
        return Mounting(tilt, azimuth, arrays)
    return Mounting(None, None, by_start[max(by_start)], tuple(by_start.items()))


def _at(values: Dated, time: int) -> float | None:
    """The first value also holds before its date."""
    return next((value for start, value in reversed(values) if start <= time), values[0][1])


def listed_plants(file: Location, entry: dict[str, Any]) -> list[dict[str, Any]]:
    """Expand an entry of `plants` that names a table into one entry per row.

    `columns` maps a plant's keys to the table's columns. The entry's other keys hold for every row that has no value.
    """
    shared = {key: value for key, value in entry.items() if key not in ("table", "columns")}
    renamed = entry.get("columns", {})
    if not isinstance(renamed, dict) or not set(renamed) <= set(_TABLE_KEYS):
        raise UserError(f"{file}: under columns, map keys to columns, like id: Name. Keys: {', '.join(_TABLE_KEYS)}.")
    rows = _rows(file)
    found = {name.strip().casefold(): name for name in rows[0]}
    columns = {key: found.get(str(renamed.get(key, key)).strip().casefold()) for key in _TABLE_KEYS}
    for key in ("id", *renamed):
        if columns[key] is None:
            name = str(renamed.get(key, key))
            raise UserError(f"{file}: there is no column {name}. Set columns.{key}. {suggest(name, rows[0])}")
    return [
        shared | {key: _cell(file, key, row[name]) for key, name in columns.items() if name and row[name].strip()}
        for row in rows
    ]


def _rows(file: Location) -> list[dict[str, str]]:
    if not file.exists() or file.is_folder():
        raise UserError(f"{file}: no such table of plants. Check the path under plants.")
    if file.info().size > _MAX_TABLE_BYTES:
        raise UserError(f"{file}: a table of plants may have {_MAX_TABLE_BYTES >> 20} MiB. Is this a file of readings?")
    rows = read_listing(str(file), file.read_bytes())
    if not rows:
        raise UserError(f"{file}: this table lists no plants. Give it a header and a row for each.")
    return rows


def _cell(file: Location, key: str, text: str) -> str:
    text = text.strip()
    if key.endswith("_kw") and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise UserError(
            f"{file}: the comma in the {key[:-3]} {text} could mark decimals or thousands. Write it without."
        )
    return text.replace(",", ".") if key in _NUMBERS else text
