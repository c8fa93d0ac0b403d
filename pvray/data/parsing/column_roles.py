"""Say which column is which, where the user has not and the file leaves no doubt."""

import re
from fnmatch import fnmatchcase
from typing import get_args

import pyarrow.compute as pc

from pvray.data.parsing import energy_flows, units
from pvray.data.parsing.numbers import holds_numbers
from pvray.data.parsing.questions import Question
from pvray.data.parsing.series_rows import SERIES
from pvray.data.parsing.time_columns import time_columns
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError, suggest
from pvray.experiment.source import Power, PowerUnit, TableLayout

_OUTPUT = re.compile(
    r"power|energy|yield|leistung|ertrag|energie|énergie|puissance|potencia|potenza|potência|vermogen|energ[ií]a|"
    r"功率|발전|発電|мощность|^(ac|pac|p|state|value)$|"
    r"produ[ckz]|genera|erzeug|opwek|opbrengst|solar|pv|发电"
)
_OTHER = re.compile(r"forecast|expected|reactive|apparent|factor|radia|capacity|price|cost|tarif")
_OF_AN_INVERTER = re.compile(rf"{_OUTPUT.pattern}|^(p?ac|dc)|inv|wechselr|string|mppt|output")
_OTHER_QUANTITY = re.compile(r"zenith|azimuth|angle|elevation|temp|volt|frequen|offset|duration")
_UNIT = re.compile(r"(measure(ment)?|value|reading)?units?(ofmeasure(ment)?)?|uom|einheit|unité|unità|unidade?|eenheid")


def selected(table: RawTable, layout: TableLayout) -> RawTable:
    """Apply `where`. No rows may be left: with a file per plant, most files have none."""
    for column, values in layout.where.items():
        table = table.having(table.find(column, "source.where"), values)
    return table


def power_columns(table: RawTable, power: Power, layout: TableLayout) -> tuple[str, ...]:
    if power.column:
        named = tuple(dict.fromkeys(name for pattern in power.column for name in _named(table, pattern)))
        if shared := [name for name in named if table.columns[name].shared]:
            raise UserError(
                f"{table.name}: {shared[0]} is given once for a whole list of readings, not for each. "
                f"Correct source.power.column. {suggest('', power_candidates(table, layout) or table.columns)}"
            )
        return named
    if table.stated.power:
        return table.stated.power
    if (
        layout.conventions
        and layout.conventions.power
        and all(name in table.columns for name in layout.conventions.power)
    ):
        return layout.conventions.power
    candidates = power_candidates(table, layout)
    if len(candidates) == 1:
        return (candidates[0],)
    problem = "several columns could be the plant's power" if candidates else "found no column of power or energy"
    message = f"{table.name}: {problem}. Set source.power.column. {suggest('', candidates or table.columns)}"
    time = time_columns(table, layout)
    answers = candidates or [name for name in table.columns if name not in time and holds_numbers(table, name)]
    raise Question(message, "power.column", answers)


def has_power(table: RawTable, power: Power) -> bool:
    try:
        return all(_named(table, pattern) for pattern in power.column)
    except UserError:
        return False


def power_candidates(table: RawTable, layout: TableLayout) -> list[str]:
    """List the columns that could be the plant's output, judged by their names and units."""
    taken = {*time_columns(table, layout), *(table.find(name, "source.where") for name in layout.where)}
    taken |= {table.find(v.column, "its name") for v in (*layout.observed.values(), *layout.forecast.values())}
    numeric = [name for name in table.columns if name not in taken and _could_be_output(table, name)]
    named = [name for name in numeric if names_output(table, name)] or numeric
    candidates = energy_flows.without_other_flows([name for name in named if not table.columns[name].listed] or named)
    if energy_flows.is_a_system(table.columns) and any(map(energy_flows.is_pv, candidates)):
        # In an energy system, what has only a unit to speak for it is an appliance, like `Boiler (kW)`.
        return [name for name in candidates if energy_flows.is_pv(name) or _OF_AN_INVERTER.search(fold(name))]
    return candidates


def names_output(table: RawTable, column: str) -> bool:
    return bool(table.columns[column].unit in units.POWER or _OUTPUT.search(fold(column)))


def names_power(table: RawTable) -> bool:
    """Tell whether any column is called like a plant's output."""
    named = (name for name in table.columns if names_output(table, name))
    return bool(table.stated.power) or any(_could_be_output(table, name) for name in named)


def power_unit(table: RawTable, column: str, power: Power, in_cells: str | None, likely: str | None = None) -> str:
    unit = power.unit or in_cells or table.columns[column].unit or _unit_beside(table) or table.stated.unit or likely
    if unit not in units.POWER:
        raise Question(
            f"{table.name}: the file gives no unit of power or energy for {column}. "
            "Set source.power.unit to W, kW or MW, or for energy to Wh, kWh or MWh.",
            "power.unit",
            get_args(PowerUnit),
        )
    return str(unit)


def _could_be_output(table: RawTable, name: str) -> bool:
    column, folded = table.columns[name], fold(name)
    if column.shared or _OTHER.search(folded) or energy_flows.is_never_pv(name) or SERIES.fullmatch(folded):
        return False
    measures_it = column.unit in units.POWER or (column.unit is None and not _OTHER_QUANTITY.search(folded))
    return measures_it and holds_numbers(table, name)


def _named(table: RawTable, pattern: str) -> list[str]:
    if "*" in pattern and pattern not in table.columns:
        literal = fold(pattern).replace("[", "[[]")
        if found := [name for name in table.columns if fnmatchcase(fold(name), literal)]:
            return found
    return [table.find(pattern, "source.power.column")]


def _unit_beside(table: RawTable) -> str | None:
    """Read a unit from a JSON document's `unit`, or from a column of that name."""
    texts = [text for key, text in table.notes.items() if _UNIT.fullmatch(fold(key))]
    columns = [name for name in table.columns if _UNIT.fullmatch(fold(name))]
    texts += [text for name in columns for text in pc.unique(table.text(name)).to_pylist()]
    found = set(filter(None, map(units.spelt_unit, texts)))
    if len(found := found & set(units.POWER)) > 1:
        raise UserError(f"{table.name}: the rows mix {' and '.join(sorted(found))}. Choose some with source.where.")
    return next(iter(found), None)
