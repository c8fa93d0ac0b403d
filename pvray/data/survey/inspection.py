"""Work out what a file holds, with no experiment to say so."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.data.database import parameters_of
from pvray.data.files.opening import read_tables
from pvray.data.gathering import RawSeries, read_series
from pvray.data.load import read_power
from pvray.data.parsing import column_roles, series_rows
from pvray.data.parsing.daily_sums import refuse_daily_sums
from pvray.data.parsing.numbers import holds_numbers
from pvray.data.parsing.questions import Question
from pvray.data.parsing.time_columns import time_columns
from pvray.data.parsing.zones import UnknownZone
from pvray.data.plant import Finding, PlantData
from pvray.data.plant_tables import PlantTables, TableOrigin
from pvray.data.quality.clock import check_clock
from pvray.data.quality.plausibility import check_plausible
from pvray.data.quality.screening import screen
from pvray.data.quality.summary import merged, summarise
from pvray.data.raw_table import RawTable
from pvray.data.resampling.grid import usual_step, utc_index
from pvray.data.resampling.power import Output
from pvray.data.site.estimates import NoOutput, learn_site
from pvray.data.site.throttling import likely_zero_export
from pvray.data.survey.asking import asking_once
from pvray.data.survey.weather_columns import FoundWeather, find_weather, is_weather_file
from pvray.errors import UserError
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant
from pvray.experiment.source import Power, Source
from pvray.site import IntervalLabel
from pvray.sky import sky

_NO_ZONE = Finding(
    kind="timezone", rows=0, message="The stamps name no time zone and are taken as UTC. Set source.timezone."
)


class StatedPlant(NamedTuple):
    """What the user says about the plant."""

    position: tuple[float, float] | None = None
    capacity_kw: float | None = None
    id: str | None = None
    """For a query, what `:id` stands for."""


@dataclass(frozen=True)
class Found:
    """One plant in a file, or one station in a file that has no power."""

    id: str
    source: Source
    """The keys that read it."""
    values: pd.DataFrame
    """Indexed by `time`: `power_kw` on a regular grid, or the weather columns in the file's own units."""
    step: int
    meaning: str
    label: IntervalLabel | None
    """What the file itself shows that its stamps mark."""
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class Survey:
    path: str
    files: int
    table: RawTable
    """The first file."""
    time: tuple[str, ...]
    power: tuple[str, ...]
    weather: FoundWeather
    found: tuple[Found, ...]

    @property
    def left_out(self) -> list[str]:
        """The columns of numbers that nothing is made of."""
        source = self.found[0].source
        named = (*self.weather.columns, *source.where, source.issued_at, source.power.sum_over)
        used = {
            *self.time,
            *self.power,
            *(self.table.find(name, "") for name in named if name and self.table.has(name)),
        }
        return [name for name in self.table.columns if name not in used and holds_numbers(self.table, name)]


def survey(path: str, source: Source, known: StatedPlant, *, plants: Collection[str] | None = None) -> Survey:
    """Read the files at `path` or the query of `source`, and find out what `source` leaves open.

    What the data leaves open too is raised as `Questions`. For an experiment, pass the ids of the `plants` that are
    known so far. The stamps must then have a zone, the file may lack the power that `source` names, and it must have
    one station, or one for each plant.
    """
    if source.sql and "id" in parameters_of(source.sql) and known.id is None:
        raise UserError("The query has :id, so it needs a plant. Name one with --plant ID.")
    files = PlantTables().at(path, source.sql, known.id or "")

    def read(keys: Source, need_zone: bool) -> Survey:
        return _survey(path, files, keys, known, plants, need_zone)

    return asking_once(path, source, read, need_zone=plants is not None)


def _survey(
    path: str,
    files: list[TableOrigin],
    source: Source,
    known: StatedPlant,
    plants: Collection[str] | None,
    need_zone: bool,
) -> Survey:
    tables = (table for file in files for table in read_tables(file, source, source.power))
    table = next((part for whole in tables if len((part := column_roles.selected(whole, source)).rows)), None)
    if table is None:
        raise UserError(f"{path}: no row passes source.where. Check its values.")
    time = time_columns(table, source)
    weather = find_weather(table, source, time)
    taken = source.model_copy(update=weather._asdict())
    asked = bool(source.power.column) and (plants is None or column_roles.has_power(table, source.power))
    has_power = asked or not is_weather_file(table, source, weather)
    if has_power:
        refuse_daily_sums(table, source)
    pv = series_rows.pv_rows(table, time) if has_power and not (source.power.sum_over or source.issued_at) else None
    if pv:
        table = table.having(pv.column, pv.values)
        source = source.model_copy(update={"where": source.where | {pv.column: pv.values}})
    power = column_roles.power_columns(table, source.power, taken) if has_power else ()
    if not power and not weather.columns:
        raise UserError(f"{path}: this is a file of weather, but of none that pvray uses. Set source.observed.")

    sources = {known.id or ("plant" if source.sql else _stem(path)): source}
    summed = bool(power and source.power.sum_over)
    if not summed and not source.issued_at and (column := series_rows.series_column(table, time)):
        names = list(table.groups(column))
        if not power and plants is not None and not (plants and set(plants) <= set(names)):
            message = f"{path}: the column {column} names several stations ({', '.join(names[:8])})."
            raise Question(f"{message} Choose one with source.where.", f"where.{column}", names)
        sources = {name: source.model_copy(update={"where": source.where | {column: (name,)}}) for name in names}
    found = []
    for name, keys in sources.items():
        if not power:
            keys = keys.model_copy(update=weather._asdict() | {"power": Power()})
        elif not source.power.column:
            keys = keys.model_copy(update={"power": source.power.model_copy(update={"column": power})})
        try:
            found.append(_zoned(name, path, files, keys, known, need_zone))
        except UserError as error:
            if len(sources) > 1:
                error.args = (f"{error} The file holds {len(sources)} plants: {', '.join(list(sources)[:5])}.",)
            raise
    if not source.power.column and power and (about := table.stated.about_power) and power == table.stated.power:
        found = [replace(each, findings=(about, *each.findings)) for each in found]
    if pv:
        found = [replace(each, findings=(pv.finding, *each.findings)) for each in found]
    return Survey(path, len(files), table, time, power, weather, tuple(found))


def _stem(path: str) -> str:
    names = (re.sub(r"[*?\[\]]|(\.\w{1,7}){1,2}$", "", part).strip("._- ") for part in PurePosixPath(path).parts[::-1])
    return next(filter(None, names), "plant")


def _zoned(
    name: str, path: str, files: list[TableOrigin], source: Source, known: StatedPlant, need_zone: bool
) -> Found:
    try:
        return _read(name, path, files, source, known)
    except UnknownZone:
        if need_zone or source.timezone:
            raise
        in_utc = _read(name, path, files, source.model_copy(update={"timezone": "UTC"}), known)
        return replace(in_utc, source=source, findings=(_NO_ZONE, *in_utc.findings))


def _read(name: str, path: str, files: list[TableOrigin], source: Source, known: StatedPlant) -> Found:
    if not source.power.column:
        (readings,) = read_series(files, source)
        values = {variable.column: column.raw for variable, column in readings.weather.items()}
        frame = pd.DataFrame(values, index=utc_index(readings.seconds))
        meaning = f"weather, {source.interval_label or readings.label or 'instant'}"
        step = usual_step(readings.seconds) or 0
        return Found(name, source, frame, step, meaning, readings.label, merged(readings.findings))
    latitude, longitude = known.position or (None, None)
    plant = Plant(
        id="plant", path=path, source=source, latitude=latitude, longitude=longitude, capacity_kw=known.capacity_kw
    )
    inverters, output = read_power(plant, tables=PlantTables(files))
    if np.isnan(output.kw).all():
        raise UserError(f"{path}: the column {source.power.column[0]} holds no numbers. Set source.power.column.")
    frame, checks = _screened(plant, output, inverters[0])
    findings = [*(finding for readings in inverters for finding in readings.findings), *output.findings, *checks]
    meaning = f"{output.meaning}, {output.grid.label}"
    return Found(name, source, frame, output.grid.step, meaning, inverters[0].label, merged(findings))


def _screened(plant: Plant, output: Output, readings: RawSeries) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the power as a run takes it for true, so that what the findings call missing is missing."""
    frame = pd.DataFrame({"power_kw": output.kw}, index=output.grid.index(output.cells))
    stamp_zone = readings.own_zone or plant.source.timezone or "UTC"
    end = frame.index[-1] + pd.Timedelta(seconds=1)
    try:
        site, findings = learn_site(
            plant, plant.source.timezone or stamp_zone, output.grid, output.first, output.kw, end
        )
    except NoOutput:
        negative = " If it is counted as negative, set source.power.scale to -1." * bool((output.kw < 0).any())
        message = f"There is too little output to check.{negative}"
        return frame, [Finding(kind="no_output", rows=len(frame), message=message)]
    if end - frame.index[0] < pd.Timedelta(days=14):
        findings = [finding for finding in findings if finding.kind != "estimated"]
    findings += check_plausible(
        output.grid.middles(output.cells), output.kw, output.grid.step, plant.largest_capacity_kw
    )
    findings += check_clock(site, frame["power_kw"], stamp_zone, has_offsets=readings.own_zone is not None)
    findings += likely_zero_export(site, int(frame.index[0].timestamp()), output.kw)
    solar_geometry = sky(site, int(frame.index[0].timestamp()), len(frame))
    screened = screen(site, frame.to_numpy(), ("power_kw",), solar_geometry, Cleaning())
    summary = summarise(PlantData(site, frame, frame[[]], tuple(findings)), screened)
    return frame.assign(power_kw=screened.truth), list(summary)
