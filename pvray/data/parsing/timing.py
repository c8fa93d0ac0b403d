"""Give each row of a table its time in UTC."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Floats
from pvray.data.parsing.numbers import holds_numbers, matching, read_numbers
from pvray.data.parsing.stamps import (
    DAY,
    EXCEL_1970,
    ZONE_IN_BRACKETS,
    Stamps,
    civil_days,
    count_stamps,
    looks_like_stamps,
    read_stamps,
)
from pvray.data.parsing.statements import label_in, zone_in
from pvray.data.parsing.time_columns import time_columns
from pvray.data.parsing.zones import offset_name, seasonal_offsets, to_utc
from pvray.data.plant import Finding
from pvray.data.raw_table import RawTable, StatedZone, fold
from pvray.errors import UserError
from pvray.experiment.source import DateOrder, TableLayout
from pvray.site import IntervalLabel

_YEARS = (1900, 2250)
_ZONE_COLUMN = re.compile(r"(timezone|tz|zeitzone|(utc|gmt|timezone|tz)offset)(name|hours|minutes|seconds)?(\(\w+\))?")


class Timing(NamedTuple):
    seconds: Floats
    """Since 1970; NaN for a row that holds no reading, such as a total."""
    issued: Floats | None
    columns: tuple[str, ...]
    order: DateOrder | None
    label: IntervalLabel | None
    """What the file says that its stamps mark."""
    hour_24: bool
    ends_days: bool
    """Whether the stamps run from one step after a midnight up to another, as the ends of intervals do."""
    own_zone: str | None
    """The zone that the file itself names for its first stamp."""
    findings: tuple[Finding, ...]


def read_timing(table: RawTable, layout: TableLayout) -> Timing:
    columns = time_columns(table, layout)
    stamps = _stamps(table, columns, layout)
    findings = _check_stamps(table, columns[0], stamps)
    captions = " ".join(map(table.caption, columns))
    label = "beginning" if stamps.ranges else table.stated.label
    if not stamps.ranges and columns != table.stated.time:
        label = label_in(captions) or label
    stated = None if layout.ignore_offsets else zone_in(captions) or table.stated.zone
    if stamps.zones is None and not layout.ignore_offsets:
        for_all, by_row = _zones_in_brackets(table, columns[-1])
        stated, stamps = for_all or stated, stamps._replace(zones=by_row)
    if stamps.zones is None and not stated and not layout.ignore_offsets:
        stamps = stamps._replace(zones=_zones_beside(table))
    noted, objections = _noted_zone(stated, layout.timezone, stamps)
    findings += objections
    timezone = noted or layout.timezone

    issued = None
    if layout.issued_at:
        column = table.find(layout.issued_at, "source.issued_at")
        runs = _stamps(table, (column,), layout.model_copy(update={"date_order": layout.date_order or stamps.order}))
        findings += _check_stamps(table, column, runs)
        issued = to_utc(table.name, runs, timezone, ending=False)
    ends_days = _ends_days(stamps.clock)
    ending = (layout.interval_label or label) == "ending" or stamps.hour_24 or ends_days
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
    own_zone = offset_name(offset) if stamps.zones is not None else noted
    if stamps.zones is not None and matching(stamps.zones, "^dst$").any():
        own_zone = None
    return Timing(seconds, issued, columns, stamps.order, label, stamps.hour_24, ends_days, own_zone, findings)


def _noted_zone(stated: StatedZone | None, given: str | None, stamps: Stamps) -> tuple[str | None, tuple[Finding, ...]]:
    """Choose between the zone in a header or title and the user's, and say so where they differ."""
    if stated is None or stamps.zones is not None:
        return stated and stated.name, ()
    days = pd.unique(stamps.clock[np.isfinite(stamps.clock)] // DAY) * DAY + DAY / 2
    said = f"The file's header says {stated.written}"
    if given is None:
        message = f"{said}, which is read as {stated.name} all year. If the clock has daylight saving, name its zone in"
        return stated.name, (Finding(kind="zone", rows=0, message=f"{message} source.timezone."),) * stated.loose
    as_stated, as_given = (to_utc("", Stamps(days), name, ending=False) for name in (stated.name, given))
    agree = np.array_equal(as_stated, as_given)
    if stated.loose and seasonal_offsets(stated.name)[0] in seasonal_offsets(given):
        message = (
            f"{said}, which is read as {given}. If the clock keeps it all year, set source.timezone to {stated.name}."
        )
        return None, () if agree else (Finding(kind="zone", rows=0, message=message),)
    message = f"The file has its stamps in {stated.name}. To read them in {given}, set source.ignore_offsets to true."
    return stated.name, () if agree else (Finding(kind="zone", rows=0, message=message),)


def _zones_in_brackets(table: RawTable, column: str) -> tuple[StatedZone | None, pa.Array | None]:
    """Read `10:00 (CET/CEST)`. Returns the zone that all stamps name, or else each row's if all name one."""
    if not matching(table.text(column, 100), ZONE_IN_BRACKETS).any():
        return None, None
    text = table.text(column)
    written = pc.fill_null(pc.struct_field(pc.extract_regex(text, ZONE_IN_BRACKETS), "zone"), "")
    if (matching(text, r"\d:\d\d") & ~matching(written, ".")).any():
        return None, None
    coded = pc.dictionary_encode(written)
    zones = [zone_in(name) for name in coded.dictionary[:100].to_pylist()]
    named = set(filter(None, zones))
    if len(named) < 2 or len(coded.dictionary) > 100:
        return next(iter(named), None), None
    return None, pa.array([zone.name.lower() if zone else "" for zone in zones]).take(coded.indices)


def _zones_beside(table: RawTable) -> pa.Array | None:
    """Read a column that gives each row's zone or offset."""
    column = next((name for name in table.columns if _ZONE_COLUMN.fullmatch(fold(name))), None)
    if column is None:
        return None
    coded = pc.dictionary_encode(table.text(column))
    names = [_zone_in_cell(text, column) for text in coded.dictionary[:100].to_pylist()]
    return pa.array(names).take(coded.indices) if any(names) and len(coded.dictionary) <= 100 else None


def _zone_in_cell(text: str, column: str) -> str:
    if not re.fullmatch(r"[-+]?(0|[1-9]\d{0,4})([.,]\d+)?", text):
        return zone.name.lower() if (zone := zone_in(text)) else ""
    # Hours, minutes or seconds. Some programs count minutes the other way round, and then do not say UTC.
    number = float(text.replace(",", "."))
    seconds = number * (3600 if abs(number) <= 14 else 60 if abs(number) <= 840 else 1)
    sure = abs(number) <= 14 or re.search("utc|gmt", fold(column))
    return offset_name(seconds).lower() if sure and seconds % 900 == 0 and abs(seconds) <= 14 * 3600 else ""


def _ends_days(clock: Floats) -> bool:
    clock = clock[np.isfinite(clock)]
    if len(clock) < 24 or clock.max() % DAY or not 0 < (step := clock.min() % DAY) <= 3600:
        return False
    return bool(np.median(np.diff(np.unique(clock))) == step)


def _stamps(table: RawTable, columns: tuple[str, ...], layout: TableLayout) -> Stamps:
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
        likely = (layout.conventions and layout.conventions.date_order) or table.stated.date_order
        stamps = read_stamps(table, _joined(table, columns), order, likely)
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
