"""From a plant's entry in the experiment to its data."""

import hashlib
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from pvray.data.files.locating import digest
from pvray.data.files.opening import preview_table
from pvray.data.gathering import WHOLE_TABLES, RawSeries, read_series
from pvray.data.memory_table import MemoryTable
from pvray.data.parsing import column_roles, units
from pvray.data.parsing.daily_sums import refuse_daily_sums
from pvray.data.parsing.numbers import read_numbers
from pvray.data.parsing.questions import Question
from pvray.data.parsing.series_rows import ROW
from pvray.data.parsing.time_columns import time_columns
from pvray.data.plant import Finding, PlantData
from pvray.data.plant_tables import PlantTables, TableOrigin
from pvray.data.quality.clock import check_clock, check_weather_clocks
from pvray.data.quality.foresight import check_foresight
from pvray.data.quality.plausibility import check_plausible
from pvray.data.quality.summary import merged
from pvray.data.raw_table import RawTable
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import merge_sources, sources_apart
from pvray.data.resampling.power import Output, read_output, withdrawn_steps, without_curtailed
from pvray.data.resampling.weather_sources import (
    Station,
    forecast_sources,
    observed_weather,
    read_stations,
    weather_layout,
    with_power_forecasts,
)
from pvray.data.site.estimates import learn_site
from pvray.data.site.plateaus import likely_curtailment
from pvray.data.site.throttling import likely_zero_export
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import CURTAILED, Power, Source, TableLayout, Variable, WeatherFile
from pvray.site import Site


def check_plant(plant: Plant, tables: PlantTables | None = None) -> None:
    """Raise a `UserError` for what the files' sizes and the top of the first one show."""
    source, tables = plant.source, tables or PlantTables()
    table = _check_columns(tables.own(plant)[0], source, source.power)
    if source.power.sum_over not in (None, ROW, *WHOLE_TABLES):
        table.find(str(source.power.sum_over), "source.power.sum_over")
    try:
        _check_power_columns(table, source)
    except Question:
        refuse_daily_sums(table, source)
        raise
    if source.curtailed:
        table.find(source.curtailed, "source.curtailed")
    for file in source.weather_files:
        _check_columns(tables.weather(plant, file)[0], weather_layout(plant, file))
    check_foresight(plant, tables)


def fingerprint(plant: Plant, tables: PlantTables | None = None) -> str:
    """Hash the content of a plant's tables and its settings, wherever the tables lie."""
    tables = tables or PlantTables()
    hashed = hashlib.sha256(plant.anywhere().model_dump_json().encode())
    for origins in (tables.own(plant), *(tables.weather(plant, entry) for entry in plant.source.weather_files)):
        digests = (origin.digest if isinstance(origin, MemoryTable) else digest(origin) for origin in origins)
        hashed.update(hashlib.sha256(b"".join(digests)).digest())
    return hashed.hexdigest()


def load_plant(
    plant: Plant, resolution: timedelta | None, learn_until: datetime | None, tables: PlantTables | None = None
) -> PlantData:
    """Read a plant's tables, and check them. See `read_plant` for the arguments."""
    return checked(plant, read_plant(plant, resolution, learn_until, tables or PlantTables()))


def read_plant(
    plant: Plant, resolution: timedelta | None, learn_until: datetime | None, tables: PlantTables
) -> PlantData:
    """Read a plant's tables, and learn its site from the values measured before `learn_until`.

    Without that time, it uses the first four fifths of the measurements' span.
    """
    inverters, output = read_power(plant, resolution, tables)
    check_foresight(plant, tables)
    measured = np.flatnonzero(np.isfinite(output.kw))
    if not len(measured):
        raise UserError(f"{inverters[0].name}: plant {plant.id} has no value of power. Check source.power.")
    output = replace(output, first=output.first + int(measured[0]), kw=output.kw[measured[0] : measured[-1] + 1])
    timezone = plant.timezone or plant.source.timezone or inverters[0].own_zone or "UTC"
    site, findings = learn_site(plant, timezone, output.grid, output.first, output.kw, learn_until)
    return _with_weather(plant, tables, site, inverters, output, findings)


def load_recent(plant: Plant, site: Site, tables: PlantTables | None = None) -> PlantData:
    """Read a plant's tables onto the grid of a site that is already known. They may be short: nothing is learned."""
    plant, tables = plant.model_copy(update={"timezone": plant.timezone or site.timezone}), tables or PlantTables()
    source = _settled(plant).source
    inverters = read_series(tables.own(plant), source, source.power)
    output = read_output(inverters, source, onto=Grid.of(site), capacity_kw=site.capacity_kw)
    output = without_curtailed(output, inverters, source)
    data = _with_weather(plant, tables, site, inverters, output, [])
    return replace(data, withdrawn=withdrawn_steps(output, inverters, source))


def relearned(plant: Plant, data: PlantData, learn_until: datetime | None) -> PlantData:
    """Learn the site again, on the grid that it has, from measurements that have grown since."""
    grid, power = Grid.of(data.site), data.measured["power_kw"].to_numpy(np.float64)
    first = (int(data.measured.index[0].timestamp()) - grid.phase) // grid.step
    site, findings = learn_site(plant, data.site.timezone, grid, first, power, learn_until)
    return replace(data, site=site, findings=(*findings, *data.findings))


def checked(plant: Plant, data: PlantData) -> PlantData:
    """Add what the measurements and the weather show when they are seen together, whichever sources gave them."""
    site, measured, grid = data.site, data.measured, Grid.of(data.site)
    first, power = int(measured.index[0].timestamp()), measured["power_kw"].to_numpy()
    middles = grid.middles((first - grid.phase) // grid.step + np.arange(len(power)))
    stamp_zone = data.own_zone or plant.source.timezone or plant.timezone or "UTC"
    clock = check_clock(site, measured["power_kw"], stamp_zone, has_offsets=data.own_zone is not None)
    implausible = check_plausible(middles, power, grid.step, plant.largest_capacity_kw)
    held = likely_curtailment(site, first, power)
    if any(finding.kind == "battery" for finding in clock):  # which holds the output flat, too
        held = []
    held += likely_zero_export(site, first, power)
    empty = []
    for kind, frame in (("observed", measured.iloc[:, 1:]), ("forecast", data.weather)):
        for name in frame.columns[frame[: measured.index[-1]].isna().all()].drop("issued_at", errors="ignore"):
            message = f"The {kind} {name} has no value in the period of the measurements."
            empty.append(Finding(kind="no_weather", rows=len(power), message=message))
    data = replace(data, findings=(*implausible, *clock, *merged([*data.findings, *empty])))
    return replace(data, findings=(*data.findings, *check_weather_clocks(data), *held))


def read_power(
    plant: Plant, resolution: timedelta | None = None, tables: PlantTables | None = None
) -> tuple[list[RawSeries], Output]:
    """Read a plant's own table, and put its power on a grid."""
    source = _settled(plant).source
    inverters = read_series((tables or PlantTables()).own(plant), source, source.power)
    step = round(resolution.total_seconds()) if resolution else None
    timezone = plant.timezone or source.timezone
    output = read_output(inverters, source, step=step, timezone=timezone, capacity_kw=plant.largest_capacity_kw)
    return inverters, without_curtailed(output, inverters, source)


def _settled(plant: Plant) -> Plant:
    """Give the stamps their zone, and read runs of a forecast apart from the power that each of them repeats."""
    source = plant.source.model_copy(update={"timezone": plant.source.timezone or plant.timezone})
    if source.issued_at:
        ahead = {"forecast": source.forecast, "power_forecasts": source.power_forecasts}
        runs = (WeatherFile.model_validate({"issued_at": source.issued_at, **ahead}),) if any(ahead.values()) else ()
        source = source.model_copy(update={"forecast": {}, "power_forecasts": {}, "weather": (*runs, *source.weather)})
    if source.curtailed:
        source = source.model_copy(
            update={"observed": source.observed | {CURTAILED: Variable(column=source.curtailed)}}
        )
    return plant.model_copy(update={"source": with_power_forecasts(source)})


def _with_weather(
    plant: Plant,
    tables: PlantTables,
    site: Site,
    inverters: list[RawSeries],
    output: Output,
    findings: list[Finding],
) -> PlantData:
    listed, plant = len(plant.source.weather_files), _settled(plant)
    source, grid, span = plant.source, output.grid, range(output.first, output.first + len(output.kw))
    unit = units.POWER[next(iter(inverters[0].power.values())).units.categories[0] or "kW"]
    unit = unit._replace(scale=unit.scale * abs(source.power.scale))
    separate = list(read_stations(plant, tables, output.label, unit))
    stations = [Station(inverters[0], source, output.label, 1.0, unit), *separate]
    findings = [*findings, *output.findings, *(finding for readings in inverters for finding in readings.findings)]
    findings += [
        finding.model_copy(update={"message": f"{station.readings.name.rpartition('/')[2]}: {finding.message}"})
        for station in separate
        for finding in station.readings.findings
    ]
    observed = observed_weather(stations, grid, output.first, len(span), findings)
    if source.curtailed:
        del observed[CURTAILED]
    measured = pd.DataFrame({"power_kw": output.kw} | observed, index=grid.index(output.cells))
    files = forecast_sources(stations, grid, span, perfect=source.perfect_weather, findings=findings)
    apart = sources_apart(files)
    weather = merge_sources(files, grid, span, apart)
    perfect = source.perfect_weather and bool(files)
    shown = {"counter": output.from_counter if unit.amount else None, "spacing": output.spacing}
    own = inverters[0].shown.model_copy(update=shown | {"unit_factor": output.unit_factor})
    conventions = (own, *(station.readings.shown for station in separate[len(separate) - listed :]))
    return PlantData(
        site, measured, weather, merged(findings), perfect, apart, files, conventions, own_zone=inverters[0].own_zone
    )


def _check_power_columns(table: RawTable, source: Source) -> None:
    chosen = column_roles.selected(table, source)
    if len(chosen.rows) and source.power.column:
        for column in column_roles.power_columns(chosen, source.power, source):
            if not source.power.unit and not table.columns[column].unit:
                column_roles.power_unit(chosen, column, source.power, read_numbers(chosen, column, ".").unit)
    else:
        column_roles.power_columns(table, source.power, source)


def _check_columns(origin: TableOrigin, layout: TableLayout, power: Power | None = None) -> RawTable:
    table = preview_table(origin, layout, power)
    time_columns(table, layout)
    for column in layout.where:
        table.find(column, "source.where")
    if layout.issued_at:
        table.find(layout.issued_at, "source.issued_at")
    for key, variables in (("observed", layout.observed), ("forecast", layout.forecast)):
        for name, variable in variables.items():
            table.find(variable.column, f"source.{key}.{name}")
    return table
