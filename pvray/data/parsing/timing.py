"""Give each row of a table its time in UTC."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Floats
from pvray.data.parsing.column_roles import time_columns
from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.parsing.stamps import DAY, EXCEL_1970, Stamps, civil_days, count_stamps, looks_like_stamps, read_stamps
from pvray.data.parsing.zones import offset_name, to_utc
from pvray.data.plant import Finding
from pvray.data.raw_table import RawTable
from pvray.errors import UserError
from pvray.experiment.source import DateOrder, Layout

_YEARS = (1900, 2250)


class Timing(NamedTuple):
    seconds: Floats
    """Since 1970; NaN for a row that holds no reading, such as a total."""
    issued: Floats | None
    order: DateOrder | None
    hour_24: bool
    own_zone: str | None
    """The zone that the file itself names for its first stamp."""
    findings: tuple[Finding, ...]


def read_timing(table: RawTable, layout: Layout) -> Timing:
    columns = time_columns(table, layout)
    stamps = _stamps(table, columns, layout)
    findings = _check_stamps(table, columns[0], stamps)
    noted = table.notes.get("utc_offset_seconds", "")
    noted = offset_name(int(noted)) if re.fullmatch(r"-?[0-4]?\d{1,4}", noted) and not layout.ignore_offsets else ""
    timezone = noted or layout.timezone

    issued = None
    if layout.issued_at:
        column = table.find(layout.issued_at, "source.issued_at")
        runs = _stamps(table, (column,), layout.model_copy(update={"date_order": layout.date_order or stamps.order}))
        findings += _check_stamps(table, column, runs)
        issued = to_utc(table.name, runs, timezone, ending=False)
    ending = layout.interval_label == "ending" or stamps.hour_24
    seconds = to_utc(table.name, stamps, timezone, ending=ending, runs=issued)

    if len(skipped := np.flatnonzero(np.isfinite(stamps.clock) & np.isnan(seconds))):
        message = (
            f"Some stamps fall in an hour that clocks in {timezone} skip, first on {table.place(skipped[0])}, and are "
            "left out. If the logger ignores daylight saving, set source.timezone to a fixed offset like UTC+1."
        )
        findings += (Finding(kind="skipped_hour", rows=len(skipped), message=message),)
    if issued is not None:
        seconds[np.isnan(issued)] = np.nan
    valid = np.flatnonzero(np.isfinite(seconds))
    if not len(valid):
        raise UserError(f"{table.name}: no row has a time in the column {columns[0]}. Set source.time.")
    offset = stamps.clock[valid[0]] - seconds[valid[0]]
    own_zone = offset_name(offset) if stamps.zones is not None else noted or None
    return Timing(seconds, issued, stamps.order, stamps.hour_24, own_zone, findings)


def _stamps(table: RawTable, columns: tuple[str, ...], layout: Layout) -> Stamps:
    cells = table.cells(columns[0])
    if len(columns) == 1 and pa.types.is_timestamp(cells.type):
        stamps = _typed(cells)
    elif len(columns) == 1 and holds_numbers(table, columns[0]) and not _compact(table.text(columns[0], 200)):
        counted = count_stamps(read_numbers(table, columns[0], layout.decimal).values)
        if counted is None:
            raise UserError(f"{table.name}: the numbers in the column {columns[0]} are not times. Set source.time.")
        stamps = counted
    elif len(columns) > 3:
        year, month, day, *clock = (read_numbers(table, column, ".").values for column in columns[:6])
        seconds = sum(part * size for part, size in zip(clock, (3600, 60, 1), strict=False))
        stamps = Stamps(civil_days(year, month, day) * DAY + seconds, hour_24=bool((clock[0] == 24).any()))
    else:
        order = layout.date_order or _order_in(table.columns[columns[0]].heading)
        stamps = read_stamps(table, _joined(table, columns), order)
    return stamps._replace(zones=None) if layout.ignore_offsets else stamps


def _typed(cells: pa.Array) -> Stamps:
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]

    def seconds(array: pa.Array) -> Floats:
        return np.round(array.cast(pa.int64()).to_numpy(zero_copy_only=False) / per_second)

    if cells.type.tz is None:
        return Stamps(seconds(cells))
    clock = seconds(pc.local_timestamp(cells))
    codes, offsets = pd.factorize(np.nan_to_num(clock - seconds(cells)))
    return Stamps(clock, pa.array([offset_name(offset).lower() for offset in offsets]).take(codes))


def _compact(text: pa.Array) -> bool:
    """Tell 202401051030 from a count of seconds."""
    return bool(looks_like_stamps(text).sum() > 0.9 * matching(text, r"^\d").sum())


def _joined(table: RawTable, columns: tuple[str, ...]) -> pa.Array:
    date, *clock = (table.text(column) for column in columns)
    if not clock:
        return date
    if (serial := matching(date, r"^[2-7]\d{4}$")).any():
        days = pc.subtract(pc.if_else(serial, date, None).cast(pa.int32()), pa.scalar(EXCEL_1970, pa.int32()))
        date = pc.if_else(serial, days.cast(pa.date32()).cast(pa.string()), date)
    date = pc.replace_substring_regex(date, r"[T ]00:00(:00[.0]*)?$", "")
    hours = pc.replace_substring_regex(clock[0], r"^(1899|190\d)-\d\d-\d\d[T ]", "")
    if len(clock) == 2:
        hours = pc.binary_join_element_wise(hours, pc.utf8_lpad(clock[1], 2, "0"), ":")
    # A date whose time of day is blank heads a day or totals it.
    joined = pc.binary_join_element_wise(date, hours, " ")
    return pc.if_else(matching(hours, r"\d"), joined, "")


def _order_in(heading: tuple[str, ...]) -> DateOrder | None:
    """Read the date order from a header like `DD.MM.YYYY HH:mm`."""
    patterns: dict[DateOrder, str] = {
        "dmy": r"(dd|tt|jj)[-./]mm[-./](yy|jj|aa)",
        "mdy": r"mm[-./]dd[-./]yy",
        "ymd": r"yy[-./]mm[-./]dd",
    }
    return next((order for order, pattern in patterns.items() if re.search(pattern, " ".join(heading), re.I)), None)


def _check_stamps(table: RawTable, column: str, stamps: Stamps) -> tuple[Finding, ...]:
    earliest, latest = ((year - 1970) * 365.25 * DAY for year in _YEARS)
    if len(absurd := np.flatnonzero((stamps.clock < earliest) | (stamps.clock > latest))):
        row = int(absurd[0])
        raise UserError(
            f"{table.name}: the stamp {table.text(column)[row]} on {table.place(row)} lies outside the years "
            f"{_YEARS[0]} to {_YEARS[1]}. Correct it or delete the row."
        )
    if np.isfinite(stamps.clock).all():
        return ()
    text = table.text(column)
    bad = np.flatnonzero(np.isnan(stamps.clock) & matching(text, r"\d.*\d.*\d.*\d") & ~matching(text, r"^\pL{3}\D{2}"))
    if not len(bad):
        return ()
    example = f"{text[bad[0]].as_py()[:60]!r} on {table.place(bad[0])}"
    if len(bad) > max(3, len(text) // 100) or np.isnan(stamps.clock).all():
        raise UserError(
            f"{table.name}: {len(bad):,} stamps in the column {column} cannot be read, such as {example}. "
            "Check source.time and source.date_order."
        )
    return (
        Finding(kind="no_time", rows=len(bad), message=f"Rows with no valid time are left out, such as {example}."),
    )
