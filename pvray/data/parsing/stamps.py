"""Read dates and times as people and machines spell them."""

from contextlib import suppress
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Bools, Floats, Ints
from pvray.data.parsing.numbers import matching
from pvray.data.parsing.questions import Question
from pvray.data.raw_table import RawTable
from pvray.errors import UserError
from pvray.experiment.source import DateOrder

DAY = 86400
EXCEL_1970 = 25569
"""The serial number that spreadsheets give to 1 January 1970."""

# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTHS = (
    "jan|jän|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|maa|mrt", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[cktu]t", "nov", "d[eé][cz]|dic",
)  # fmt: skip
_DAY_OR_MONTH = rf"^(\d|{'|'.join(_MONTHS)})"
_TIME = r"\d{1,2}:\d\d(?::\d\d)?(?: ?[ap]m)?"
_UNTIL = rf"(?: (?:[-–]|to|bis) | ?[~～–] ?)(?:\S+ )?{_TIME}"  # noqa: RUF001 - Japanese ranges
_ISO_RANGE = r"^(\d{4}-\d\d-\d\d[t ]\S+?) ?(?:/| [-–] ) ?\d{4}-\d\d-\d\d[t ]\d\d:\S+$"
ZONE_IN_BRACKETS = r"(?i)(?P<time>:\d\d(?: ?[ap]m)?) ?\((?P<zone>[a-z][^()]*)\)"
_REWRITES = (
    (r"[\s\pZ]+", " "),
    (r" ?\(dst\)$", " dst"),
    (r"^['=\"]+|\"$| uhr$| \([a-zà-ÿ ]+\)$", ""),
    (ZONE_IN_BRACKETS, r"\1"),
    (_ISO_RANGE, r"\1"),
    (r"\b([ap])\. ?m\b\.?", r"\1m"),
    (r"오전|上午|午前", " am "),
    (r"오후|下午|午後", " pm "),
    (r" ?[年月년월] ?", "-"),
    (r"[日일]", " "),
    (r"(\d)(?:st|nd|rd|th|er)\b", r"\1"),
    (r" (?:de|of|at|um|à) ", " "),
    (r"(:\d\d) ?[a-z]{1,4}[tzk] ?([+-]\d\d:?\d\d)$", r"\1\2"),
    (r"(:\d\d ?[+-]\d\d:?\d\d) [a-z]{2,5}$", r"\1"),
    (r"^[a-zà-ÿ-]+\.?,? (\d{1,4}[-/. ]+(?:[a-zà-ÿ]|\d{1,2}[-/.])|[a-zà-ÿ]{3})", r"\1"),
    (rf"^({_TIME}),? (.+)$", r"\2 \1"),
    (rf"^([a-zà-ÿ]+ \d{{1,2}}) ({_TIME}(?: [a-zà-ÿ]+)?) (\d{{4}})$", r"\1 \3 \2"),
    (rf"({_TIME}){_UNTIL}", r"\1"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t :_-]?([0-2]\d)([0-5]\d)([0-5]\d)?($|[z+-])", r"\1-\2-\3 \4:\5:0\6\7"),
    (r"^(20\d\d)([01]\d)([0-3]\d)([0-2]\d)$", r"\1-\2-\3 \4"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)($|[t ])", r"\1-\2-\3\4"),
)
_STAMP = (
    r"^(?P<a>\d{1,4}|[a-zà-ÿ]{3,10})[-/. ]+(?P<b>\d{1,2}|[a-zà-ÿ]{3,10})[-/., ]+(?P<c>\d{4}|\d{1,2})\.?"
    r"(?:(?:t|[ ,_-]+)(?P<before>[ap]m)? *(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)?)?"
    r"(?:[:.](?P<second>\d{1,3}(?:[.,]\d+)?))? ?(?P<after>[ap]m\b)?"
    r" ?(?P<zone>(?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|[a-zà-ÿ]{1,5}|[a-zà-ÿ]+/[a-z_/-]+)?(?:\[.*\])?)? ?$"
)
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(Z|[+-]\d\d:?\d\d)?)?$"
_COMMON = r"(?i)^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([t ]\d\d?:\d\d(:\d\d(\.\d+)?)?( [ap]m|z|[+-]\d\d:?\d\d)?)?$|^$"
_ORDER_NAMES = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


class AmbiguousDates(Question):
    """Dates that can be read in more than one order. Another file of the same plant may settle it."""


class Stamps(NamedTuple):
    clock: Floats
    """What the clock showed, in seconds since 1970; NaN where a row has no stamp."""
    zones: pa.Array | None = None
    """The offset or zone that each stamp names, or the empty string."""
    order: DateOrder | None = None
    """The date order, if the stamps needed one."""
    hour_24: bool = False
    ranges: bool = False
    """Whether the cells give an interval's two ends, of which the first is read."""


def looks_like_stamps(text: pa.Array) -> Bools:
    # Three numbers with spaces or dots between them are as likely an amount with thousands marks.
    amount = matching(text, r"^-?\d{1,3}([ .,]\d{3})+([.,]\d+)?$|^\d{1,9}$|^-?\d*[.,]\d*([eE].*)?$")
    found = matching(text, r"\d.*\d.*\d") & ~amount
    if (unusual := found & ~matching(text, _COMMON)).any():
        parts = pc.extract_regex(_tidy(text.filter(unusual)), _STAMP)
        a, b = (matching(pc.fill_null(pc.struct_field(parts, key), ""), _DAY_OR_MONTH) for key in "ab")
        found[unusual] = a & b
    return found


def read_stamps(table: RawTable, text: pa.Array, order: DateOrder | None, likely: DateOrder | None = None) -> Stamps:
    """Read stamps from text. Without an `order`, the dates must allow only one, or the `likely` one."""
    if matching(text, f"{_ISO}|^$").all():
        with suppress(pa.ArrowInvalid):
            written = pc.if_else(pc.equal(text, ""), None, pc.utf8_slice_codeunits(text, 0, 19))
            clock = written.cast(pa.timestamp("s")).cast(pa.int64()).to_numpy(zero_copy_only=False)
            zones = pc.utf8_lower(pc.utf8_slice_codeunits(text, 19))
            return Stamps(clock.astype(float), zones if matching(zones, ".").any() else None)
    text, ranges = _spaced_ranges(text)
    parts = pc.extract_regex(_tidy(text), _STAMP)
    field = {part.name: pc.fill_null(pc.struct_field(parts, part.name), "") for part in parts.type}
    try:
        days, order = _days(table, text, field, order, likely)
    except AmbiguousDates:
        proven = _order_of_ranges(table, text) if ranges else None
        if proven is None:
            raise
        days, order = _days(table, text, field, proven, likely)
    hour, minute, second = (np.nan_to_num(_number(field[key])) for key in ("hour", "minute", "second"))
    half = pc.binary_join_element_wise(field["before"], field["after"], "")
    am, pm = matching(half, "am"), matching(half, "pm")
    hour = np.where((am | pm) & (hour <= 12), hour % 12 + 12 * pm, hour)
    seconds = np.round(3600 * hour + 60 * minute + second)
    clock = np.where((minute < 60) & (second < 61) & (seconds <= DAY), days * DAY + seconds, np.nan)
    zones = field["zone"] if matching(field["zone"], ".").any() else None
    return Stamps(clock, zones, order, bool((hour == 24).any()), ranges)


def count_stamps(values: Floats) -> Stamps | None:
    """Read numbers as Excel's serial dates, or as seconds or their fractions since 1970; None if they are neither."""
    if np.isnan(values).all():
        return None
    typical = np.nanmedian(values)
    if 29_000 < typical < 75_000:
        seconds = (values - EXCEL_1970) * DAY
        # Five decimals of a day are good to half a second and four to four seconds, so minutes are what was meant.
        minutes = np.round(seconds / 60) * 60
        return Stamps(minutes if np.nanmax(np.abs(seconds - minutes)) < 4.5 else np.round(seconds))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < typical / per_second < 4e9:
            return Stamps(np.round(values / per_second), pa.repeat("z", len(values)))
    return None


def civil_days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Count the days since 1970; NaN for a date that does not exist."""
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (year >= 1) & (year <= 9999)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, following = (_first_day(months + ahead) for ahead in (0, 1))
    return np.where(valid & (day <= following - first), first + day - 1, np.nan)


def _spaced_ranges(text: pa.Array) -> tuple[pa.Array, bool]:
    """Tell `10:00-10:15` from an offset, which does not change from row to row, and say whether there are ranges."""
    tight = r"(\d:\d\d)-(\d\d?:\d\d)$"
    sample = pc.utf8_lower(text[:200])
    ends = pc.replace_substring_regex(sample.filter(matching(sample, tight)), r"^.*-", "")
    if len(pc.unique(ends)) > 2:
        return pc.replace_substring_regex(text, tight, r"\1 - \2"), True
    sample = pc.replace_substring_regex(sample, ZONE_IN_BRACKETS, r"\1")
    return text, bool(2 * (matching(sample, _TIME + _UNTIL) | matching(sample, _ISO_RANGE)).sum() > len(sample))


def _order_of_ranges(table: RawTable, text: pa.Array) -> DateOrder | None:
    """A range that passes midnight ends on the next day, and not in the next month."""
    parts = pc.extract_regex(text, r"^(?P<start>.*\d:\d\d.*?) (?:[-–]|to|bis) (?P<end>\S+ \d\d?:\d\d.*)$").drop_null()
    orders: tuple[DateOrder, ...] = ("dmy", "mdy") if len(parts) else ()
    fitting = []
    for order in orders:
        start, end = (read_stamps(table, pc.struct_field(parts, side), order).clock for side in ("start", "end"))
        if (np.abs(end - start) <= DAY).all():
            fitting.append(order)
    return fitting[0] if len(fitting) == 1 else None


def _first_day(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _tidy(text: pa.Array) -> pa.Array:
    text = pc.utf8_lower(text)
    if not matching(text, _COMMON).all():
        text = pa.array(text.to_pandas().str.normalize("NFKC"), pa.string())
        for pattern, replacement in _REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _number(text: pa.Array) -> Floats:
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        return np.array(text.cast(pa.int32()).to_numpy(), float)
    digits = pc.if_else(matching(text, r"^\d"), pc.replace_substring(text, ",", "."), None)
    return np.array(digits.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _days(
    table: RawTable, text: pa.Array, field: dict[str, pa.Array], order: DateOrder | None, likely: DateOrder | None
) -> tuple[Floats, DateOrder | None]:
    a, b, c = (_number(field[key]) for key in "abc")
    a_named, b_named = matching(field["a"], r"^[a-zà-ÿ]"), matching(field["b"], r"^[a-zà-ÿ]")
    for numbers, key, named in ((a, "a", a_named), (b, "b", b_named)):
        for month, pattern in enumerate(_MONTHS if named.any() else (), start=1):
            numbers[matching(field[key], f"^({pattern})")] = month
    readings: dict[DateOrder, Floats] = {
        "dmy": civil_days(_year(c), b, a),
        "mdy": civil_days(_year(c), a, b),
        "ymd": np.where(c < 100, civil_days(_year(a), b, c), np.nan),
    }
    plain = np.select([a > 99, a_named, b_named], [readings["ymd"], readings["mdy"], readings["dmy"]], np.nan)
    open_rows = (a <= 99) & ~a_named & ~b_named
    if not open_rows.any():
        return plain, None
    if order is None and likely:
        dates = open_rows & np.any([np.isfinite(days) for days in readings.values()], axis=0)
        order = likely if np.isfinite(readings[likely][dates]).all() else None
    if order is None:
        year_first = len(np.unique(a[open_rows])) - len(np.unique(c[open_rows]))
        if (c[open_rows] < 100).all() and year_first:
            # With two-digit years, the end that changes less often is the year.
            readings = {key: days for key, days in readings.items() if (key == "ymd") == (year_first < 0)}
        order = _only_order(table, text, {key: np.where(open_rows, days, np.nan) for key, days in readings.items()})
    return np.where(open_rows, readings[order], plain), order


def _year(written: Floats) -> Floats:
    return np.where(written < 100, written + np.where(written < 80, 2000, 1900), written)


def _only_order(table: RawTable, text: pa.Array, readings: dict[DateOrder, Floats]) -> DateOrder:
    readable = np.any([np.isfinite(days) for days in readings.values()], axis=0)
    fitting = [
        order for order in get_args(DateOrder) if order in readings and np.isfinite(readings[order][readable]).all()
    ]
    if not fitting:
        rows = sorted({int((readable & np.isnan(readings[order])).argmax()) for order in list(readings)[:2]})
        examples = ", ".join(f"{text[row]} on {table.place(row)}" for row in rows)
        raise UserError(f"{table.name}: the dates mix day-first and month-first ({examples}). Export them one way.")
    first = readings[fitting[0]]
    differing = np.flatnonzero(readable & np.any([readings[order] != first for order in fitting], axis=0))
    if len(differing):
        raise AmbiguousDates(
            f"{table.name}: the dates could be {' or '.join(_ORDER_NAMES[order] for order in fitting)} "
            f"({text[differing[0]]} on {table.place(differing[0])}). Set source.date_order to {' or '.join(fitting)}.",
            "date_order",
            fitting,
        )
    return fitting[0]
