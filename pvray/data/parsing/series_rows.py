"""Tell apart the series of a table that has several rows for each stamp."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Floats, Ints
from pvray.data.parsing import energy_flows
from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.parsing.time_columns import holds_stamps
from pvray.data.plant import Finding
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError

SERIES = re.compile(r"(entity|plant|site|station|inverter|device|system|sensor|meter|zone|source)(id|name|key)?")
ROW = "row"
"""What `sum_over` names for inverters that only their order among the rows of a stamp tells apart."""

_PLACE = re.compile(r"(plant|site|station|zone|system)(id|name|key)?")
_MOST_FLOWS = 200


class PvRows(NamedTuple):
    """The values of a column that mark PV, among others that mark the grid, a battery or consumption."""

    column: str
    values: tuple[str, ...]
    finding: Finding


def may_hold_several(table: RawTable, time: tuple[str, ...]) -> bool:
    """Tell quickly whether there is anything to look for."""
    return any(SERIES.fullmatch(fold(name)) for name in _searched(table, time)) or _stamps_recur(table, time)


def series_column(table: RawTable, time: tuple[str, ...]) -> str | None:
    """Find a column that splits the rows into several plants or inverters."""
    names = _searched(table, time)
    for name in names:
        if SERIES.fullmatch(fold(name)) and len(_label_counts(table, name)) > 1:
            return name
    if not _stamps_recur(table, time):
        return None
    counts = {name: _label_counts(table, name) for name in names}
    for name in sorted(names, key=lambda name: (len(counts[name]), name)):
        # A counter repeats its values too, but only at night.
        labels_the_rows = 1 < len(counts[name]) <= len(table.rows) / 4 and counts[name].sum() > 0.9 * len(table.rows)
        could_name = labels_the_rows and not holds_stamps(table, name) and table.columns[name].unit is None
        if could_name and _combinations(table, (*time, name)) > 0.98 * len(table.rows):
            return name
    return None


def pv_rows(table: RawTable, time: tuple[str, ...]) -> PvRows | None:
    """Find the rows of PV in a table that has rows for each flow of energy. Plants called `Home` are no flows."""
    # Otherwise, a column with the words is more likely an inverter's status.
    if not may_hold_several(table, time):
        return None
    recur = _stamps_recur(table, time)
    columns = [name for name in _searched(table, time) if recur or SERIES.fullmatch(fold(name))]
    flows = {name: labels for name in columns if (labels := _flows_in(table, name))}
    if not flows:
        return None

    def unknown_labels(name: str) -> int:
        return sum(not energy_flows.is_pv(label) and not energy_flows.is_other_flow(label) for label in flows[name])

    column = min(flows, key=unknown_labels)
    pv = tuple(filter(energy_flows.is_pv, flows[column]))
    left_out = [label for label in flows[column] if label not in pv]
    message = (
        f"Of the rows' {column}, {', '.join(pv)} is taken for PV, and not {', '.join(left_out[:8])}. "
        f"To choose otherwise, set source.where.{column}."
    )
    return PvRows(column, pv, Finding(kind="choice", rows=0, message=message))


def _flows_in(table: RawTable, column: str) -> list[str]:
    """Return a column's values if they name PV and another part of an energy system."""
    if _PLACE.fullmatch(fold(column)) or holds_numbers(table, column):
        return []
    distinct = pc.unique(table.text(column))
    labels = list(filter(None, distinct.to_pylist())) if len(distinct) <= _MOST_FLOWS else []
    return labels if any(map(energy_flows.is_pv, labels)) and energy_flows.is_a_system(labels) else []


def unnamed_series(table: RawTable, time: tuple[str, ...]) -> list[RawTable]:
    """Split a table in which most stamps have the same number of rows: each stamp's first, its second, and so on.

    A stamp with another number of rows is left out, since nothing tells whose row it lacks.
    """
    stamps = pd.DataFrame({at: table.text(name).to_pandas() for at, name in enumerate(time)})
    by_stamp = stamps.groupby(list(stamps.columns), sort=False)
    position, rows = by_stamp.cumcount().to_numpy(), by_stamp[0].transform("size").to_numpy()
    count = int(np.bincount(rows).argmax())
    if np.mean(rows == count) < 0.5:
        return []
    # The stamps of an hour that the clock repeats have twice as many.
    whole = rows % count == 0
    if not whole.all():
        message = f"Stamps that do not have {count} rows, one for each inverter, are left out."
        table = table.noting(Finding(kind="partial_sum", rows=int((~whole).sum()), message=message))
    parts = [table.only(whole & (position % count == at)) for at in range(count)]
    return [parts[0], *(replace(part, findings=()) for part in parts[1:])]


def unnamed_inverters(table: RawTable, time: tuple[str, ...], decimal: str | None) -> list[RawTable]:
    """Like `unnamed_series`, but only if a running total of its own for each series shows that they are inverters."""
    parts = unnamed_series(table, time) if _stamps_recur(table, time) else []
    if len(parts) < 2:
        return []
    for name in _searched(table, time):
        if not energy_flows.is_pv(name) and table.columns[name].unit not in ("Wh", "kWh", "MWh"):
            continue
        try:
            totals = np.array([read_numbers(part, name, decimal).values for part in parts])
        except UserError:
            continue
        if all(map(_runs_one_way, totals)) and len(np.unique(np.nanmean(totals, axis=1))) == len(parts):
            message = (
                f"Each stamp has {len(parts)} rows, and each of them its own {name}. They are taken for the plant's "
                "inverters, and summed. If they are several plants, add a column that names them."
            )
            return [parts[0].noting(Finding(kind="choice", rows=0, message=message)), *parts[1:]]
    return []


def _runs_one_way(values: Floats) -> bool:
    changes = np.diff(values[np.isfinite(values)])
    changes = changes[changes != 0]
    return len(changes) >= 10 and bool(abs(np.sign(changes).mean()) > 0.85)


def _searched(table: RawTable, time: tuple[str, ...]) -> list[str]:
    return [name for name in list(table.columns)[:64] if name not in time and not table.columns[name].listed]


def _stamps_recur(table: RawTable, time: tuple[str, ...]) -> bool:
    return 4 * _combinations(table, time) <= 3 * len(table.rows)


def _combinations(table: RawTable, columns: tuple[str, ...]) -> int:
    # Numbered, because pyarrow reads a name with a leading dot as a path.
    numbered = pa.table({str(number): table.cells(column) for number, column in enumerate(columns)})
    return len(numbered.group_by(numbered.column_names, use_threads=False).aggregate([]))


def _label_counts(table: RawTable, column: str) -> Ints:
    """Count the rows of each of a column's values, leaving out those of a stray row, such as a repeated header."""
    counted = pc.value_counts(table.cells(column))
    labels, counts = pc.fill_null(counted.field("values").cast(pa.string()), ""), counted.field("counts").to_numpy()
    is_header = pc.equal(labels, column).to_numpy(zero_copy_only=False)
    return np.asarray(counts[matching(labels, r"\S") & (counts > 2) & ~is_header])
