"""Gather the rows of a source's files into one series, in time order and with each stamp once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pvray.arrays import Floats, Ints
from pvray.cells import limits
from pvray.data.files.opening import read_tables
from pvray.data.parsing import column_roles, series_rows
from pvray.data.parsing.numbers import read_numbers, with_switches
from pvray.data.parsing.stamps import DAY, AmbiguousDates
from pvray.data.parsing.time_columns import time_columns
from pvray.data.parsing.timing import Timing, read_timing
from pvray.data.plant import Finding
from pvray.data.plant_tables import TableOrigin
from pvray.data.quality.faults import coded_readings
from pvray.data.quality.own_totals import check_total_rows, counters_beside
from pvray.data.raw_table import RawTable
from pvray.errors import UserError, suggest
from pvray.experiment.source import Conventions, Power, TableLayout, Variable
from pvray.site import IntervalLabel

WHOLE_TABLES = ("file", "sheet")
"""What `sum_over` may name beside a column."""

_COUNTER = "counter:"


class RawColumn(NamedTuple):
    """A column as the file has it. Rows may come from files with different units."""

    raw: Floats
    units: pd.Categorical
    label: IntervalLabel | None = None
    """Where the format gives the column a label of its own."""


@dataclass(frozen=True)
class RawSeries:
    name: str
    seconds: Ints
    issued: Ints | None
    """Where there are issue times, rows are in the order of their runs first."""
    power: dict[str, RawColumn]
    weather: dict[Variable, RawColumn]
    label: IntervalLabel | None
    """What the files show that their stamps mark."""
    counter: bool | None
    """Whether energy is a running total, where the format or the plant's history settles that."""
    own_zone: str | None
    shown: Conventions
    """How these files are written, for reading a shorter one of their kind."""
    findings: tuple[Finding, ...]
    counters: dict[str, Floats]
    """Other columns of energy, in kWh, against which the power can be checked."""


class _TimedTable(NamedTuple):
    table: RawTable
    timing: Timing


class _Cells(NamedTuple):
    """One table's numbers, and how they were written."""

    frame: pd.DataFrame
    units: dict[str | Variable, str | None]
    outputs: tuple[str, ...]
    marks: set[str | None]


def read_series(files: Sequence[TableOrigin], layout: TableLayout, power: Power | None = None) -> list[RawSeries]:
    """Read one series, or one per inverter if `power` asks for their sum."""
    series: dict[str, list[RawTable]] = {}
    for key, table in _tables(files, layout, power):
        series.setdefault(key, []).append(table)
    if not series:
        table = read_tables(files[0], layout, power)[0]
        column, values = next(iter(layout.where.items()), (next(iter(table.columns)), ()))
        found = pc.unique(table.text(table.find(column, "source.where"))).to_pylist()
        raise UserError(f"{table.name}: no row passes source.where for {column}. {suggest(''.join(values), found)}")
    return [_gather(_timed(tables, layout), layout, power) for tables in series.values()]


def moment(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's').astype('datetime64[m]')} UTC".replace("T", " ", 1)


def _tables(files: Iterable[TableOrigin], layout: TableLayout, power: Power | None) -> Iterator[tuple[str, RawTable]]:
    sum_over = power.sum_over if power else None
    for whole in (table for file in files for table in read_tables(file, layout, power)):
        table = column_roles.selected(whole, layout)
        if not len(table.rows):
            continue
        if sum_over in WHOLE_TABLES and sum_over not in table.columns:
            yield table.name if sum_over == "file" else table.title, table
        elif sum_over == series_rows.ROW and sum_over not in table.columns:
            yield from _by_position(series_rows.unnamed_series(table, time_columns(table, layout)) or [table])
        elif sum_over:
            yield from table.groups(table.find(sum_over, "source.power.sum_over")).items()
        elif layout.issued_at:
            yield "", table
        else:
            yield from _one_plant(table, layout, has_power=power is not None)


def _one_plant(table: RawTable, layout: TableLayout, *, has_power: bool) -> Iterator[tuple[str, RawTable]]:
    """Yield the rows of the one plant in a table, or of each of its inverters. Refuse a table that has more."""
    time = time_columns(table, layout)
    if not series_rows.may_hold_several(table, time):
        yield "", table
        return
    pv = series_rows.pv_rows(table, time) if has_power else None
    if pv:
        table = table.having(pv.column, pv.values).noting(pv.finding)
    if column := series_rows.series_column(table, time):
        values = pc.unique(table.text(column)).to_pylist()
        raise UserError(
            f"{table.name}: the column {column} names several series ({', '.join(values[:5])}). Choose one "
            f"with source.where, like {{{column}: {values[0]}}}, or add them up with source.power.sum_over."
        )
    inverters = series_rows.unnamed_inverters(table, time, layout.decimal) if has_power else []
    yield from _by_position(inverters) if inverters else [("", table)]


def _by_position(inverters: list[RawTable]) -> list[tuple[str, RawTable]]:
    return [(f"row {number}", rows) for number, rows in enumerate(inverters, start=1)]


def _timed(tables: list[RawTable], layout: TableLayout) -> list[_TimedTable]:
    """Read each table's times. A file whose dates could be in either order takes the order of the others."""
    timings: list[Timing | None] = []
    for table in tables:
        try:
            timings.append(read_timing(table, layout))
        except AmbiguousDates:
            timings.append(None)
    orders = {timing.order for timing in timings if timing and timing.order}
    settled = layout.model_copy(update={"date_order": orders.pop()}) if len(orders) == 1 else layout
    return [
        _TimedTable(table, timing or read_timing(table, settled)) for table, timing in zip(tables, timings, strict=True)
    ]


def _gather(parts: list[_TimedTable], layout: TableLayout, power: Power | None) -> RawSeries:
    name = parts[0].table.name + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    findings = [finding for part in parts for finding in (*part.table.findings, *part.timing.findings)]
    variables = list(dict.fromkeys([*layout.observed.values(), *layout.forecast.values()]))
    frames = [_frame(part, layout, power, variables, findings) for part in parts]
    rows = pd.concat([cells.frame for cells in frames], ignore_index=True)
    origin = np.repeat(np.arange(len(frames)), [len(cells.frame) for cells in frames])
    if layout.conventions and len(near := _without_strays(rows["seconds"].to_numpy(), findings)) < len(rows):
        rows, origin = rows.iloc[near], origin[near]
    _check_span(parts, rows["seconds"].to_numpy())

    if late := sum(_out_of_order(part.timing) for part in parts):
        findings.append(Finding(kind="out_of_order", rows=late, message="Rows that were out of order are sorted."))
    counters = [key for key in rows.columns if isinstance(key, str) and key.startswith(_COUNTER)]
    kept = _last_of_each(name, rows.drop(columns=counters), findings)

    first = parts[0].table
    means = () if layout.interval_label else first.stated.ending
    ending = (
        layout.conventions.ending
        if layout.conventions
        else tuple(v.column for v in variables if first.find(v.column, "") in means)
    )

    def values(key: str | Variable) -> RawColumn:
        raw = rows[key].to_numpy()[kept]
        if (coded := coded_readings(raw, layout.missing)).any():
            label = key.column if isinstance(key, Variable) else key.removeprefix("power:")
            message = f"Codes for no value in {label}, such as {raw[coded][0]:g}, count as missing."
            findings.append(Finding(kind="sentinel", rows=int(coded.sum()), message=message))
        units = pd.Categorical([cells.units.get(key) or "" for cells in frames])
        is_mean = isinstance(key, Variable) and key.column in ending
        return RawColumn(np.where(coded, np.nan, raw), units[origin[kept]], "ending" if is_mean else None)

    outputs = {key: values(key) for key in rows.columns if isinstance(key, str) and key.startswith("power:")}
    weather = {variable: values(variable) for variable in variables}
    label = _label(parts, layout, power, findings)
    counter = (
        layout.conventions.counter if layout.conventions and first.stated.counter is None else first.stated.counter
    )
    if layout.forecast and first.stated.origin == "measured":
        message = f"{first.form.partition(' in ')[0]} gives the weather as it was, which as a forecast is a leak."
        findings.append(Finding(kind="leak", rows=len(kept), message=f"{message} Move it from forecast to observed."))
    shown = Conventions.model_validate(
        {
            "time": parts[0].timing.columns if power else (),
            "date_order": _sole(part.timing.order for part in parts),
            "decimal": _sole(mark for cells in frames for mark in cells.marks),
            "encoding": _sole(part.table.guessed_encoding for part in parts),
            "interval_label": label,
            "ending": ending,
            "power": frames[-1].outputs,
            "unit": _sole(unit for column in outputs.values() for unit in column.units.categories),
        }
    )
    return RawSeries(
        name,
        rows["seconds"].to_numpy(np.int64)[kept],
        rows["issued"].to_numpy(np.int64)[kept] if "issued" in rows else None,
        {key.removeprefix("power:"): column for key, column in outputs.items()},
        weather,
        label,
        counter,
        parts[0].timing.own_zone,
        shown,
        tuple(findings),
        {key.removeprefix(_COUNTER): rows[key].to_numpy()[kept] for key in counters},
    )


def _sole(values: Iterable[str | None]) -> str | None:
    found = set(filter(None, values))
    return found.pop() if len(found) == 1 else None


def _label(
    parts: list[_TimedTable], layout: TableLayout, power: Power | None, findings: list[Finding]
) -> IntervalLabel | None:
    stated = {part.timing.label for part in parts if part.timing.label}
    if len(stated) > 1 and not layout.interval_label:
        raise UserError(
            f"{parts[0].table.name}: some of the plant's files stamp an interval's beginning and some its end. "
            "Export them one way, or set source.interval_label."
        )
    hour_24: IntervalLabel | None = "ending" if any(part.timing.hour_24 for part in parts) else None
    if layout.conventions:
        # A model that learned from stamps with no known label needs them read as they were then.
        return next(iter(stated), layout.conventions.interval_label) if layout.conventions.interval_label else hour_24
    if stated or hour_24:
        return next(iter(stated), hour_24)
    if not power or layout.interval_label or not all(part.timing.ends_days for part in parts):
        return None
    message = (
        "The stamps run from just after midnight up to midnight, so each is taken for the end of its interval. "
        "If not, set source.interval_label."
    )
    findings.append(Finding(kind="interval_label", rows=sum(len(part.table.rows) for part in parts), message=message))
    return "ending"


def _frame(
    part: _TimedTable, layout: TableLayout, power: Power | None, variables: list[Variable], findings: list[Finding]
) -> _Cells:
    conventions = layout.conventions or Conventions()
    timed = np.isfinite(part.timing.seconds)
    table = part.table.only(timed)
    frame: dict[str | Variable, Floats] = {"seconds": part.timing.seconds[timed]}
    units: dict[str | Variable, str | None] = {}
    if part.timing.issued is not None and power is None:
        frame["issued"] = part.timing.issued[timed]
    outputs = column_roles.power_columns(table, power, layout) if power else ()
    if power and not power.column and outputs == table.stated.power and table.stated.about_power:
        findings.append(table.stated.about_power)
    marks = set()
    for column in outputs:
        numbers = read_numbers(table, column, layout.decimal, conventions.decimal)
        marks.add(numbers.mark)
        key = f"power:{column if len(outputs) > 1 else 'power'}"
        frame[key] = numbers.values
        units[key] = column_roles.power_unit(table, column, power or Power(), numbers.unit, conventions.unit)
        findings += numbers.findings
        if (stated := numbers.unit or table.columns[column].unit) not in (None, units[key]):
            message = f"The file gives {column} in {stated}, but it is read in {units[key]} as source.power.unit says."
            findings.append(Finding(kind="unit", rows=len(table.rows), message=message))
        if str(units[key]).endswith("Wh"):
            findings += check_total_rows(part.table, timed, column, numbers.values, layout.decimal)
    if power and power.scale == 1 and len(outputs) == 1 and not layout.conventions:
        frame |= {_COUNTER + name: kwh for name, kwh in counters_beside(table, outputs[0], layout).items()}
    for variable in variables:
        column = table.find(variable.column, "its name under observed or forecast")
        numbers = read_numbers(table, column, layout.decimal, conventions.decimal)
        if variable.column == getattr(layout, "curtailed", None):
            numbers = with_switches(table, column, numbers)
        marks.add(numbers.mark)
        frame[variable], units[variable] = numbers.values, variable.unit or numbers.unit or table.columns[column].unit
        findings += numbers.findings
    names = pd.Index(list(frame), tupleize_cols=False)
    return _Cells(pd.DataFrame(dict(enumerate(frame.values()))).set_axis(names, axis=1), units, outputs, marks)


def _without_strays(seconds: Floats, findings: list[Finding]) -> Ints:
    """Find the rows that are not decades from the others. Training refuses such a table, but forecasts go on."""
    is_stray = np.abs(seconds - np.median(seconds)) > limits.MAX_YEARS / 2 * 365.25 * DAY
    if is_stray.any():
        message = f"A row dated {moment(seconds[is_stray][0])} is set aside. Correct it or delete it."
        findings.append(Finding(kind="stray", rows=int(is_stray.sum()), message=message))
    return np.flatnonzero(~is_stray)


def _check_span(parts: list[_TimedTable], seconds: Floats) -> None:
    if (years := np.ptp(seconds) / DAY / 365.25) <= limits.MAX_YEARS:
        return
    stray = seconds[np.abs(seconds - np.median(seconds)).argmax()]
    table, timing = next(part for part in parts if stray in part.timing.seconds)
    raise UserError(
        f"{table.name}: the stamp {moment(stray)} on {table.place(int((timing.seconds == stray).argmax()))} makes the "
        f"data span {years:.0f} years, and the limit is {limits.MAX_YEARS}. Correct it or delete the row."
    )


def _out_of_order(timing: Timing) -> int:
    """Count the steps against the file's direction, which may well be newest first."""
    steps = np.diff(timing.seconds[np.isfinite(timing.seconds)])
    return 0 if timing.issued is not None else int(min((steps < 0).sum(), (steps > 0).sum()))


def _last_of_each(name: str, rows: pd.DataFrame, findings: list[Finding]) -> Ints:
    keys = rows[["seconds", "issued"] if "issued" in rows else ["seconds"]].to_numpy()
    order = np.lexsort(keys.T)
    repeated = np.append((np.diff(keys[order], axis=0) == 0).all(axis=1), False)
    if not repeated.any():
        return order
    earlier = np.flatnonzero(repeated)
    values = rows.to_numpy()
    conflicts = int((np.abs(values[order[earlier]] - values[order[earlier + 1]]) > 0).any(axis=1).sum())
    first = moment(keys[order[earlier[0]], 0])
    if conflicts > max(12, len(rows) // 8):
        raise UserError(
            f"{name}: {conflicts:,} stamps recur with other values, first {first}. Set source.where to choose a plant, "
            "source.issued_at for runs of a weather forecast, or source.time if the time of day has a column of its "
            "own. For several inverters, set source.power.sum_over to row, or to the column that names them."
        )
    message = f"Stamps recur, first {first}; the last row of each is kept. {conflicts:,} of them differ in value."
    findings.append(Finding(kind="duplicate", rows=len(earlier), message=message))
    return order[~repeated]
