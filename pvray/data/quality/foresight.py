"""Refuse measurements that are given as a forecast, since every score would then rest on knowing the future."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from pvray.data.files.opening import read_tables
from pvray.data.parsing import column_roles
from pvray.data.plant_tables import PlantTables, TableOrigin
from pvray.data.raw_table import RawTable
from pvray.data.resampling.weather_sources import weather_layout
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import Power, TableLayout


class _Use(NamedTuple):
    """A column, and the rows of it that are read."""

    origin: TableOrigin
    table: RawTable
    sheet: str | None
    """Which list of a JSON file. Other tables have a title."""
    column: str
    where: dict[str, set[str]]
    key: str

    @property
    def place(self) -> tuple[TableOrigin, str, str | None, str]:
        return self.origin, self.table.name, self.table.title or self.sheet, self.column

    def overlaps(self, other: "_Use") -> bool:
        same_rows = all(values & other.where.get(column, values) for column, values in self.where.items())
        return same_rows and self.place == other.place


def check_foresight(plant: Plant, tables: PlantTables) -> None:
    """Compare the columns as they are found in the files, however the experiment spells them."""
    source = plant.source
    if source.perfect_weather or not any(layout.forecast or layout.power_forecasts for layout in plant.tables):
        return
    firsts: list[tuple[TableOrigin, TableLayout]] = [(tables.own(plant)[0], source)]
    firsts += [(tables.weather(plant, entry)[0], weather_layout(plant, entry)) for entry in source.weather_files]
    both = {file for file, layout in firsts if layout is source or layout.observed}
    both &= {file for file, layout in firsts if layout.forecast or layout.power_forecasts}
    uses = [
        use
        for file, layout in firsts
        if file in both
        for use in _uses(file, layout, source.power if layout is source else None)
    ]
    measured = [use for use in uses if use.key in ("observed", "power")]
    for known, ahead in product(measured, (use for use in uses if use.key in ("forecast", "power_forecasts"))):
        if known.overlaps(ahead):
            raise UserError(
                f"{known.table.name}: the column {known.column} is under both {known.key} and {ahead.key}, so scores "
                "would rest on knowing the future. Remove one of the two, or set source.perfect_weather to true."
            )


def _uses(file: TableOrigin, layout: TableLayout, power: Power | None) -> Iterator[_Use]:
    table = read_tables(file, layout, power)[0]
    where = {table.find(column, "source.where"): set(values) for column, values in layout.where.items()}
    for key, variables in (("observed", layout.observed), ("forecast", layout.forecast)):
        for name, variable in variables.items():
            yield _Use(file, table, layout.sheet, table.find(variable.column, f"source.{key}.{name}"), where, key)
    for name, column in layout.power_forecasts.items():
        yield _Use(
            file, table, layout.sheet, table.find(column, f"source.power_forecasts.{name}"), where, "power_forecasts"
        )
    if power and len((chosen := column_roles.selected(table, layout)).rows):
        for column in column_roles.power_columns(chosen, power, layout):
            yield _Use(file, table, layout.sheet, column, where, "power")
