"""Check the energy that is read against what the file itself says it adds up to."""

from collections.abc import Iterable, Sequence

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.data.parsing import energy_flows, units
from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.plant import Finding
from pvray.data.quality.faults import coded_readings
from pvray.data.raw_table import RawTable, fold
from pvray.errors import UserError
from pvray.experiment.source import TableLayout

_TOTAL = r"(?i)^\W*(grand |sub)?(total|sum|gesamt|totaal|somme|合计|合計|합계)"
_COUNTER_TOLERANCE = 0.05
"""Instants miss what happens between them, and the counter may be on the other side of the inverter."""
_TOTAL_TOLERANCE = 0.01
_MOST_COUNTERS = 4


def counters_beside(table: RawTable, output: str, layout: TableLayout) -> dict[str, Floats]:
    """Return, in kWh, the columns that may count the plant's energy. The `output` itself may be one."""
    found: dict[str, Floats] = {}
    for name, column in table.columns.items():
        is_energy = column.unit in units.POWER and units.POWER[column.unit].amount
        if not is_energy or column.shared or column.listed or not (name == output or _of_one_source(name, output)):
            continue
        if len(found) < _MOST_COUNTERS and holds_numbers(table, name):
            try:
                raw = read_numbers(table, name, layout.decimal).values
            except UserError:
                continue  # a column that nobody asked for must not stop the reading
            found[name] = (
                np.where(coded_readings(raw, layout.missing), np.nan, raw) * units.POWER[str(column.unit)].scale
            )
    return found


def _of_one_source(name: str, output: str) -> bool:
    """Inverter 2 does not count what inverter 1 gives."""
    same_number = [letter for letter in name if letter.isdigit()] == [letter for letter in output if letter.isdigit()]
    return same_number and not energy_flows.is_other_flow(name) and "forecast" not in fold(name)


def check_counters(read_kwh: float, gains: Iterable[tuple[str, Floats]], rows: int) -> list[Finding]:
    """Report if none of the counters agrees. Each comes with its name and its gain from each reading to the next."""
    counted = {}
    for name, gained in gains:
        if not (gained > 0).any():
            continue
        counted[name] = total = float(np.nansum(gained))
        resolution = gained[gained > 0].min()
        if abs(read_kwh - total) <= _COUNTER_TOLERANCE * total + 2 * resolution:
            return []
    if not counted:
        return []
    name = min(counted, key=lambda name: abs(counted[name] - read_kwh))
    message = (
        f"The readings add up to {read_kwh:,.1f} kWh, but the file's counter {name} gains {counted[name]:,.1f} kWh. "
        "Check for missing readings, and check source.power.column and source.power.unit."
    )
    return [Finding(kind="totals", rows=rows, message=message)]


def check_total_rows(table: RawTable, timed: Bools, output: str, values: Floats, decimal: str | None) -> list[Finding]:
    """Compare the energy `values` of the `timed` rows with the rows that are called totals."""
    if timed.all() or not (values > 0).any():
        return []
    others = table.only(~timed)
    are_totals = np.any([matching(others.text(name), _TOTAL) for name in list(table.columns)[:3]], axis=0)
    try:
        totals = read_numbers(others.only(are_totals), output, decimal).values if are_totals.any() else np.zeros(0)
    except UserError:
        return []
    totals = totals[np.isfinite(totals)]
    if not len(totals):
        return []
    # The last row may total the others, and the total of a counter is its last value or its gain.
    stated = [totals.sum(), totals[-1]]
    highest = np.nanmax(values)
    if any(_agrees(float(found), stated) for found in (np.nansum(values), highest, highest - np.nanmin(values))):
        return []
    message = (
        f"The rows of {output} add up to {np.nansum(values):,.6g}, but the file's total is {stated[0]:,.6g}. "
        "Check that the export is complete."
    )
    return [Finding(kind="totals", rows=len(values), message=message)]


def check_day_totals(table: RawTable, intervals: Sequence[str], total: str) -> list[Finding]:
    """Compare each row of a table with a row per day with its column of totals, which may be of power or of energy."""
    try:
        sums = np.nansum([read_numbers(table, name, None).values for name in intervals], axis=0)
        stated = read_numbers(table, total, None).values
    except UserError:
        return []
    slack = _TOTAL_TOLERANCE * np.abs(stated) + 0.001 * np.nanmax(np.abs(stated), initial=0)
    differing = [np.abs(sums * hours - stated) > slack for hours in (1, 24 / len(intervals))]
    days = np.flatnonzero(min(differing, key=np.count_nonzero))
    if not len(days):
        return []
    message = f"On {len(days)} days the readings do not add up to the column {total}, first on {table.place(days[0])}."
    return [Finding(kind="totals", rows=len(days) * len(intervals), message=f"{message} Check the export.")]


def _agrees(found: float, stated: Sequence[float]) -> bool:
    return any(abs(found - total) <= _TOTAL_TOLERANCE * abs(total) for total in stated)
