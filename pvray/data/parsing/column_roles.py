"""Say which column is which, where the user has not and the file leaves no doubt."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.data.parsing import units
from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.parsing.stamps import count_stamps, looks_like_stamps
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError, suggest
from pvray.experiment.source import Layout, Power

_TIME = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|^(ts|dt|t)$|end_?at|时间|時間|日時|일시")
_HOUR = re.compile(r"hour(ending|beginning)?|hr|he|stunde|heure|hora|ora|uur|time|(uhr)?zeit|시간")
_PARTS = ("year", "month", "day", "hour", "minute")
_OUTPUT = re.compile(
    r"power|energy|yield|leistung|ertrag|energie|énergie|puissance|potencia|potenza|potência|vermogen|energ[ií]a|"
    r"功率|발전|発電|мощность|^(ac|pac|p|state|value)$|"
    r"produ[ckz]|genera|erzeug|opwek|opbrengst|solar|pv|发电"
)
_OTHER = re.compile(
    r"consum|consom|verbrauch|verbruik|import|export|bezug|einspeis|load|batter|forecast|expected|reactive|apparent|"
    r"factor|radia|capacity|用电|소비"
)
_SERIES = re.compile(r"(entity|plant|site|station|inverter|device|system|sensor|meter|zone|source)(id|name|key)?")


def selected(table: RawTable, layout: Layout) -> RawTable:
    """Apply `where`. No rows may be left: with a file per plant, most files have none."""
    for column, values in layout.where.items():
        table = table.having(table.find(column, "source.where"), values)
    return table


def time_columns(table: RawTable, layout: Layout) -> tuple[str, ...]:
    if layout.time:
        return tuple(table.find(name, "source.time") for name in layout.time)
    issued = layout.issued_at and table.find(layout.issued_at, "source.issued_at")
    names = [name for name in list(table.columns)[:64] if name != issued]
    dated = [name for name in names if _holds_stamps(table, name)]
    if len(dated) > 1 and len(varying := [name for name in dated if len(pc.unique(table.cells(name, 200))) > 1]) == 1:
        dated = varying
    if len(dated) > 1:
        raise UserError(
            f"{table.name}: several columns hold times ({', '.join(dated)}). Set source.time to that of the values, "
            "and source.issued_at if another says when a weather forecast was issued."
        )
    if dated:
        return (*dated, *_time_of_day(table, dated[0], names))
    folded = {fold(name): name for name in names}
    if all(part in folded for part in _PARTS[:4]):
        return tuple(folded[part] for part in _PARTS if part in folded)
    counted = [name for name in names if _TIME.search(fold(name))] or names[:1]
    counted = [name for name in counted if holds_numbers(table, name)]
    counted = [name for name in counted if count_stamps(read_numbers(table, name, layout.decimal).values) is not None]
    if len(counted) == 1:
        return (counted[0], *_time_of_day(table, counted[0], names))
    raise UserError(f"{table.name}: found no column of dates and times. Set source.time. {suggest('', table.columns)}")


def power_columns(table: RawTable, power: Power, layout: Layout) -> tuple[str, ...]:
    if power.column:
        return tuple(dict.fromkeys(name for pattern in power.column for name in _named(table, pattern)))
    candidates = power_candidates(table, layout)
    if len(candidates) == 1:
        return (candidates[0],)
    problem = "several columns could be the plant's power" if candidates else "found no column of power or energy"
    raise UserError(f"{table.name}: {problem}. Set source.power.column. {suggest('', candidates or table.columns)}")


def has_power(table: RawTable, power: Power) -> bool:
    try:
        return all(_named(table, pattern) for pattern in power.column)
    except UserError:
        return False


def power_candidates(table: RawTable, layout: Layout) -> list[str]:
    """List the columns that could be the plant's output, judged by their names and units."""
    taken = {*time_columns(table, layout), *(table.find(name, "source.where") for name in layout.where)}
    taken |= {table.find(v.column, "its name") for v in (*layout.observed.values(), *layout.forecast.values())}
    numeric = [
        name
        for name, column in table.columns.items()
        if name not in taken
        and (column.unit is None or column.unit in units.POWER)
        and not _OTHER.search(fold(name))
        and not _SERIES.fullmatch(fold(name))
        and holds_numbers(table, name)
    ]
    return [name for name in numeric if names_output(table, name)] or numeric


def names_output(table: RawTable, column: str) -> bool:
    return bool(table.columns[column].unit in units.POWER or _OUTPUT.search(fold(column)))


def power_unit(table: RawTable, column: str, power: Power, in_cells: str | None) -> str:
    stated = in_cells or table.columns[column].unit or _unit_beside(table)
    unit = power.unit or stated
    if unit not in units.POWER:
        raise UserError(
            f"{table.name}: the file gives no unit of power or energy for {column}. "
            "Set source.power.unit to W, kW or MW, or for energy to Wh, kWh or MWh."
        )
    return str(unit)


def series_column(table: RawTable, time: tuple[str, ...]) -> str | None:
    """Find a column that splits the rows into several plants or inverters."""
    names = [name for name in list(table.columns)[:64] if name not in time]
    for name in names:
        if _SERIES.fullmatch(fold(name)) and _labels(table, name) > 1:
            return name
    if 4 * _combinations(table, time) > 3 * len(table.rows):
        return None
    for count, name in sorted((_labels(table, name), name) for name in names):
        could_name = 1 < count <= len(table.rows) / 4 and not _holds_stamps(table, name)
        if could_name and _combinations(table, (*time, name)) > 0.98 * len(table.rows):
            return name
    return None


def _combinations(table: RawTable, columns: tuple[str, ...]) -> int:
    # Numbered, because pyarrow reads a name with a leading dot as a path.
    numbered = pa.table({str(number): table.cells(column) for number, column in enumerate(columns)})
    return len(numbered.group_by(numbered.column_names, use_threads=False).aggregate([]))


def _labels(table: RawTable, column: str) -> int:
    """Count a column's values, leaving out those that only a stray row has, as a repeated header does."""
    counts = pc.value_counts(table.cells(column))
    named = matching(pc.fill_null(counts.field("values").cast(pa.string()), ""), r"\S")
    labels = counts.field("values").filter(named & (counts.field("counts").to_numpy() > 2))
    return len(labels) - (column in labels[:100].to_pylist())


def _named(table: RawTable, pattern: str) -> list[str]:
    if "*" in pattern and pattern not in table.columns:
        literal = fold(pattern).replace("[", "[[]")
        if found := [name for name in table.columns if fnmatchcase(fold(name), literal)]:
            return found
    return [table.find(pattern, "source.power.column")]


def _unit_beside(table: RawTable) -> str | None:
    """Read a unit from a JSON document's `unit`, or from a column of that name."""
    names = ("unit", "units", "unitofmeasurement", "einheit")
    texts = [text for key, text in table.notes.items() if fold(key) in names]
    texts += [text for name in table.columns if fold(name) in names for text in pc.unique(table.text(name)).to_pylist()]
    found = set(filter(None, map(units.spelt_unit, texts)))
    if len(found := found & set(units.POWER)) > 1:
        raise UserError(f"{table.name}: the rows mix {' and '.join(sorted(found))}. Choose some with source.where.")
    return next(iter(found), None)


def _holds_stamps(table: RawTable, column: str) -> bool:
    kind = table.columns[column].cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return True
    text = table.text(column, 100)
    return bool(2 * looks_like_stamps(text).sum() > matching(text, r"\d").sum())


def _time_of_day(table: RawTable, date: str, names: list[str]) -> list[str]:
    """Find the column that completes one of bare dates."""
    if matching(table.text(date, 200), r"[1-9]\d?:\d\d|:[1-5]0|:\d[1-9]|\d{9}|^\d{5}[.,]\d*[1-9]").any():
        return []
    clocks = [name for name in names if name != date and _mostly(table, name, r"^\d\d?:\d\d")]
    clocks = clocks or [name for name in names if name != date and _HOUR.fullmatch(fold(name))]
    if len(clocks) > 1:
        raise UserError(
            f"{table.name}: several columns hold a time of day. Set source.time, like [{date}, {clocks[0]}]."
        )
    return clocks + [name for name in names if clocks and fold(name) == "minute"]


def _mostly(table: RawTable, column: str, pattern: str) -> bool:
    return bool(np.mean(matching(table.text(column, 200), pattern)) > 0.4)
