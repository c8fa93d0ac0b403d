"""Bring observed and forecast weather from any number of files onto a plant's grid."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from datetime import time
from functools import lru_cache
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.data.gathering import RawSeries, read_series
from pvray.data.parsing import units
from pvray.data.parsing.stamps import DAY
from pvray.data.parsing.units import Conversion
from pvray.data.plant import Finding
from pvray.data.plant_tables import PlantTables, TableOrigin
from pvray.data.quality.faults import impossible_weather
from pvray.data.resampling.counters import deaccumulated
from pvray.data.resampling.grid import Grid, Series, forecast_on, measured_on, steadied, usual_step, utc_index
from pvray.data.resampling.merging import TIMELESS, WeatherRuns, components, recombined
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import POWER_FORECAST, TableLayout, Variable, WeatherFile
from pvray.site import IntervalLabel
from pvray.values import zone

_DISTANCE_EXPONENT = 1.7
"""Song et al. 2025, doi:10.20944/preprints202507.0775.v1."""
_SHARED_SOURCES = 16
_NOT_INHERITED = {"observed", "forecast", "power_forecasts", "issued_at", "path", "sql", "latitude", "longitude"}

AnyLayout = TypeVar("AnyLayout", bound=TableLayout)
Placed: TypeAlias = dict[Hashable, tuple[WeatherRuns, list[Finding]]]


class Station(NamedTuple):
    """One source of weather, read but not yet on the grid."""

    readings: RawSeries
    layout: TableLayout
    label: IntervalLabel
    weight: float
    power: Conversion
    """From the unit of the plant's power, which other forecasters' have too."""
    placed: Placed | None = None
    """Its runs on the grids that were asked for, where other plants may share them."""


def weather_layout(plant: Plant, file: WeatherFile) -> TableLayout:
    """Complete a weather file's keys: all from the plant's source if it is the same file, or else the time zone."""
    shared = set(TableLayout.model_fields) - _NOT_INHERITED if plant.has_in_own_table(file) else {"timezone"}
    source = plant.source.model_copy(update={"timezone": plant.source.timezone or plant.timezone})
    blank = TableLayout()
    return file.model_copy(
        update={key: getattr(source, key) for key in shared if getattr(file, key) == getattr(blank, key)}
    )


def with_power_forecasts(layout: AnyLayout) -> AnyLayout:
    """Have other forecasters' power read like the forecast weather."""
    others = {f"{POWER_FORECAST}{name}": Variable(column=column) for name, column in layout.power_forecasts.items()}
    return layout.model_copy(update={"forecast": layout.forecast | others})


def read_stations(plant: Plant, tables: PlantTables, label: IntervalLabel, power: Conversion) -> Iterator[Station]:
    """Read the separate weather files. `label` and `power` are those of the plant's own."""
    for file in plant.source.weather_files:
        layout = with_power_forecasts(weather_layout(plant, file))
        readings, placed = _read(_Shared(tuple(tables.weather(plant, file)), layout.model_dump_json(), layout))
        default = readings.label or (label if plant.has_in_own_table(file) else "instant")
        yield Station(readings, layout, layout.interval_label or default, _weight(plant, file), power, placed)


@dataclass(frozen=True)
class _Shared:
    """Weather that many plants may have in common."""

    files: tuple[TableOrigin, ...]
    settings: str
    layout: TableLayout = field(compare=False)


@lru_cache(maxsize=_SHARED_SOURCES)
def _read(shared: _Shared) -> tuple[RawSeries, Placed]:
    (readings,) = read_series(shared.files, shared.layout)
    return readings, {}


def observed_weather(
    stations: list[Station], grid: Grid, first: int, count: int, findings: list[Finding]
) -> dict[str, Floats]:
    """Where several stations give a variable, the first counts, and the others fill its gaps."""
    given: dict[str, list[tuple[Floats, float]]] = {}
    for station in stations:
        for name, variable in station.layout.observed.items():
            series = _series(station, name, variable, slice(None), usual_step(station.readings.seconds) or grid.step)
            parts = _components(name, _possible(name, series, findings))
            values = np.array([measured_on(grid, part, first, count) for part in parts])
            given.setdefault(name, []).append((values, station.weight))
    return {name: recombined(_filled(name, columns, findings)) for name, columns in given.items()}


def forecast_sources(
    stations: list[Station], grid: Grid, span: range, *, perfect: bool, findings: list[Finding]
) -> dict[str, WeatherRuns]:
    """Return each file's runs within reach of the `span` of cells, by its name."""
    named = {name for station in stations for name in station.layout.forecast}
    sources: dict[str, WeatherRuns] = {}
    for station in stations:
        borrowed = {name: v for name, v in station.layout.observed.items() if perfect and name not in named}
        if variables := station.layout.forecast | borrowed:
            name = getattr(station.layout, "name", None) or f"file{len(sources) + 1}"
            placed = {} if station.placed is None else station.placed
            if (key := (grid, station.label, station.power, *variables)) not in placed:
                placed[key] = _runs(station, variables, grid)
            runs, found = placed[key]
            findings += found
            cells = runs.index.get_level_values("cell")
            sources[name] = runs[
                (cells >= span.start - DAY // grid.step) & (cells < span.stop + 366 * DAY // grid.step)
            ]
    return sources


def _runs(station: Station, variables: dict[str, Variable], grid: Grid) -> tuple[WeatherRuns, list[Finding]]:
    readings = station.readings
    findings: list[Finding] = []
    issued = np.full(len(readings.seconds), TIMELESS) if readings.issued is None else readings.issued
    starts = np.flatnonzero(np.diff(issued, prepend=-1))
    step = usual_step(readings.seconds) or grid.step
    columns = {}
    for name, variable in variables.items():
        pieces = []
        for start, stop in zip(starts, [*starts[1:], len(issued)], strict=True):
            series = _series(station, name, variable, slice(start, stop), step)
            placed = [forecast_on(grid, part) for part in _components(name, _possible(name, series, findings))]
            cells, values = placed[0][0], recombined(np.array([values for _, values in placed]))
            keep = np.isfinite(values)
            pieces.append((cells[keep], np.full(keep.sum(), issued[start]), values[keep]))
        cells, runs, values = map(np.concatenate, zip(*pieces, strict=True))
        columns[name] = (cells, runs, values)
    return _aligned(columns), findings


def _aligned(columns: dict[str, tuple[Ints, Ints, Floats]]) -> pd.DataFrame:
    """Join variables on their cell and run. One whole number for both is far quicker than a two-level index."""
    runs = np.unique(np.concatenate([runs for _, runs, _ in columns.values()]))
    size = max(len(runs), 1)
    frame = pd.DataFrame(
        {
            name: pd.Series(values, cells * size + np.searchsorted(runs, run))
            for name, (cells, run, values) in columns.items()
        }
    )
    cells, run = np.divmod(frame.index.to_numpy(np.int64), size)
    return frame.set_axis(pd.MultiIndex.from_arrays([cells, runs[run]], names=["cell", "issued"]))


def _series(station: Station, name: str, variable: Variable, rows: slice, step: int) -> Series:
    readings, column = station.readings, station.readings.weather[variable]
    seconds = steadied(readings.seconds[rows], step)
    is_power = name.startswith(POWER_FORECAST) and name.removeprefix(POWER_FORECAST) in station.layout.power_forecasts
    known, default = (units.POWER, station.power) if is_power else (units.WEATHER, Conversion())
    conversions = np.array([known.get(unit, default) for unit in column.units.categories])
    scale, offset, amount = conversions[column.units.codes[rows]].T
    values = column.raw[rows] * scale + offset
    if variable.accumulated:
        if column.units.categories[0] in units.WEATHER and not amount.all():
            raise UserError(f"{readings.name}: {name} is accumulated, so its unit must be a sum. Set it, like J/m2.")
        restarts = None
        if variable.restarts_at:
            local = utc_index(seconds).tz_convert(zone(station.layout.timezone or readings.own_zone or "UTC"))
            restarts = local.time == time.fromisoformat(variable.restarts_at.zfill(5))
        return Series(seconds, deaccumulated(seconds, values, step, restarts), "ending", step)
    return Series(
        seconds,
        np.where(amount, values * 3600 / step, values),
        variable.interval_label or column.label or station.label,
        step,
    )


def _possible(name: str, series: Series, findings: list[Finding]) -> Series:
    impossible = impossible_weather(name, series.values)
    if impossible.any():
        message = f"Impossible values of {name} count as missing. If they are many, set its unit."
        findings.append(Finding(kind="impossible", rows=int(impossible.sum()), message=message))
    return series._replace(values=np.where(impossible, np.nan, series.values))


def _components(name: str, series: Series) -> list[Series]:
    return [series._replace(values=part) for part in components(name, series.values)]


def _filled(name: str, stations: list[tuple[Floats, float]], findings: list[Finding]) -> Floats:
    (own, _), *others = stations
    if not others:
        return own
    total = np.sum([np.nan_to_num(values) * weight for values, weight in others], axis=0)
    weights = np.sum([np.isfinite(values) * weight for values, weight in others], axis=0)
    if (gaps := np.isnan(own) & (weights > 0)).any():
        message = f"Gaps in {name} are filled from other stations."
        findings.append(Finding(kind="borrowed", rows=int(gaps[0].sum()), message=message))
    return np.divide(total, weights, out=own.copy(), where=gaps)


def _weight(plant: Plant, file: WeatherFile) -> float:
    if file.latitude is None or file.longitude is None or plant.latitude is None or plant.longitude is None:
        return 1.0
    east = ((file.longitude - plant.longitude + 180) % 360 - 180) * np.cos(np.radians(plant.latitude))
    kilometres = 111.2 * float(np.hypot(file.latitude - plant.latitude, east))
    return max(kilometres, 0.1) ** -_DISTANCE_EXPONENT
