"""Gather the rows of a source's files into one series, in time order and with each stamp once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pvray.arrays import Floats, Ints
from pvray.cells import limits
from pvray.data.files.locating import File
from pvray.data.files.opening import read_table
from pvray.data.parsing import column_roles
from pvray.data.parsing.numbers import read_numbers
from pvray.data.parsing.stamps import DAY, AmbiguousDates
from pvray.data.parsing.timing import Timing, read_timing
from pvray.data.plant import Finding
from pvray.data.quality.faults import coded_readings
from pvray.data.raw_table import RawTable
from pvray.errors import UserError, suggest
from pvray.experiment.source import Layout, Power, Variable
from pvray.site import IntervalLabel


class Values(NamedTuple):
    """A column as the file has it. Rows may come from files with different units."""

    raw: Floats
    units: pd.Categorical


@dataclass(frozen=True)
class Readings:
    name: str
    seconds: Ints
    issued: Ints | None
    """Where there are issue times, rows are in the order of their runs first."""
    power: dict[str, Values]
    weather: dict[Variable, Values]
    hour_24: bool
    own_zone: str | None
    findings: tuple[Finding, ...]
    counter: bool | None = None

    @property
    def label(self) -> IntervalLabel | None:
        return "ending" if self.hour_24 else None


class _Part(NamedTuple):
    table: RawTable
    timing: Timing


def read_series(files: Sequence[File], layout: Layout, power: Power | None = None) -> list[Readings]:
    """Read one series, or one per inverter if `power` asks for their sum."""
    series: dict[str, list[RawTable]] = {}
    for key, table in _tables(files, layout, power.sum_over if power else None):
        series.setdefault(key, []).append(table)
    if not series:
        table = read_table(files[0], layout.encoding, layout.sheet)
        column, values = next(iter(layout.where.items()), (next(iter(table.columns)), ()))
        found = pc.unique(table.text(table.find(column, "source.where"))).to_pylist()
        raise UserError(f"{table.name}: no row passes source.where for {column}. {suggest(''.join(values), found)}")
    return [_gather(_timed(tables, layout), layout, power) for tables in series.values()]


def moment(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's').astype('datetime64[m]')} UTC".replace("T", " ", 1)


def _tables(files: Iterable[File], layout: Layout, sum_over: str | None) -> Iterator[tuple[str, RawTable]]:
    for file in files:
        table = column_roles.selected(read_table(file, layout.encoding, layout.sheet), layout)
        if not len(table.rows):
            continue
        if sum_over == "file" and "file" not in table.columns:
            yield table.name, table
        elif sum_over:
            yield from table.groups(table.find(sum_over, "source.power.sum_over")).items()
        else:
            if not layout.issued_at and (
                column := column_roles.series_column(table, column_roles.time_columns(table, layout))
            ):
                values = pc.unique(table.text(column)).to_pylist()
                raise UserError(
                    f"{table.name}: the column {column} names several series ({', '.join(values[:5])}). Choose one "
                    f"with source.where, like {{{column}: {values[0]}}}, or add them up with source.power.sum_over."
                )
            yield "", table


def _timed(tables: list[RawTable], layout: Layout) -> list[_Part]:
    """Read each table's times. A file whose dates could be in either order takes the order of the others."""
    timings: list[Timing | None] = []
    for table in tables:
        try:
            timings.append(read_timing(table, layout))
        except AmbiguousDates:
            timings.append(None)
    orders = {timing.order for timing in timings if timing and timing.order}
    settled = layout.model_copy(update={"date_order": orders.pop()}) if len(orders) == 1 else layout
    return [_Part(table, timing or read_timing(table, settled)) for table, timing in zip(tables, timings, strict=True)]


def _gather(parts: list[_Part], layout: Layout, power: Power | None) -> Readings:
    name = parts[0].table.name + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    findings = [finding for part in parts for finding in part.timing.findings]
    variables = list(dict.fromkeys([*layout.observed.values(), *layout.forecast.values()]))
    frames = [_frame(part, layout, power, variables, findings) for part in parts]
    rows = pd.concat([frame for frame, _ in frames], ignore_index=True)
    origin = np.repeat(np.arange(len(frames)), [len(frame) for frame, _ in frames])
    _check_span(parts, rows["seconds"].to_numpy())

    if late := sum(_out_of_order(part.timing) for part in parts):
        findings.append(Finding(kind="out_of_order", rows=late, message="Rows that were out of order are sorted."))
    kept = _last_of_each(name, rows, findings)

    def values(key: str | Variable) -> Values:
        raw = rows[key].to_numpy()[kept]
        if (coded := coded_readings(raw, layout.missing)).any():
            label = key.column if isinstance(key, Variable) else key.removeprefix("power:")
            message = f"Codes for no value in {label}, such as {raw[coded][0]:g}, count as missing."
            findings.append(Finding(kind="sentinel", rows=int(coded.sum()), message=message))
        units = pd.Categorical([units.get(key) or "" for _, units in frames])
        return Values(np.where(coded, np.nan, raw), units[origin[kept]])

    outputs = {key: values(key) for key in rows.columns if isinstance(key, str) and key.startswith("power:")}
    weather = {variable: values(variable) for variable in variables}
    return Readings(
        name,
        rows["seconds"].to_numpy(np.int64)[kept],
        rows["issued"].to_numpy(np.int64)[kept] if "issued" in rows else None,
        {key.removeprefix("power:"): column for key, column in outputs.items()},
        weather,
        any(part.timing.hour_24 for part in parts),
        parts[0].timing.own_zone,
        tuple(findings),
    )


def _frame(
    part: _Part, layout: Layout, power: Power | None, variables: list[Variable], findings: list[Finding]
) -> tuple[pd.DataFrame, dict[str | Variable, str | None]]:
    timed = np.isfinite(part.timing.seconds)
    table = part.table.only(timed)
    frame: dict[str | Variable, Floats] = {"seconds": part.timing.seconds[timed]}
    units: dict[str | Variable, str | None] = {}
    if part.timing.issued is not None and power is None:
        frame["issued"] = part.timing.issued[timed]
    outputs = column_roles.power_columns(table, power, layout) if power else ()
    for column in outputs:
        numbers = read_numbers(table, column, layout.decimal)
        key = f"power:{column if len(outputs) > 1 else 'power'}"
        frame[key], units[key] = numbers.values, column_roles.power_unit(table, column, power or Power(), numbers.unit)
        findings += numbers.findings
        if (stated := numbers.unit or table.columns[column].unit) not in (None, units[key]):
            message = f"The file gives {column} in {stated}, but it is read in {units[key]} as source.power.unit says."
            findings.append(Finding(kind="unit", rows=len(table.rows), message=message))
    for variable in variables:
        column = table.find(variable.column, "its name under observed or forecast")
        numbers = read_numbers(table, column, layout.decimal)
        frame[variable], units[variable] = numbers.values, variable.unit or numbers.unit or table.columns[column].unit
        findings += numbers.findings
    return pd.DataFrame(dict(enumerate(frame.values()))).set_axis(
        pd.Index(list(frame), tupleize_cols=False), axis=1
    ), units


def _check_span(parts: list[_Part], seconds: Floats) -> None:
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
            "source.power.sum_over to add up inverters, source.issued_at for runs of a weather forecast, "
            "or source.time if the time of day has a column of its own."
        )
    message = f"Stamps recur, first {first}; the last row of each is kept. {conflicts:,} of them differ in value."
    findings.append(Finding(kind="duplicate", rows=len(earlier), message=message))
    return order[~repeated]
