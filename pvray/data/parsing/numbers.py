"""Read numbers whatever their decimal and thousands marks."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pvray.arrays import Bools, Floats
from pvray.data.parsing.questions import Question
from pvray.data.parsing.units import spelt_unit
from pvray.data.plant import Finding
from pvray.data.raw_table import RawTable
from pvray.errors import UserError

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_WITH_UNIT = r"^(?P<number>[-+]?[\d.,]*\d)(?P<unit>[^\d.,][^.,]*)$"
_REWRITES = (
    (r"^='?\"?|\"$|['’\s\pZ]", ""),
    (r"[−–]", "-"),
    (r"^\(([\d.,]+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
)


class Numbers(NamedTuple):
    values: Floats
    """NaN for a blank or a placeholder."""
    unit: str | None = None
    """The unit that the cells carry, as `1.5 kW` does."""
    findings: tuple[Finding, ...] = ()
    mark: str | None = None
    """The decimal mark, if a cell has one."""


def read_numbers(table: RawTable, column: str, decimal: str | None, likely: str | None = None) -> Numbers:
    """The `likely` decimal mark serves where the numbers prove none."""
    cells = table.cells(column)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        return Numbers(_floats(cells))
    written = table.text(column)
    if decimal == "." or (decimal is None and _proves_decimal(written[:1000], ".").any()):
        with suppress(pa.ArrowInvalid):
            return Numbers(_floats(pc.if_else(pc.equal(written, ""), None, written)), mark=".")
    text, unit, plain = written, None, matching(written, _PLAIN)
    if not (plain | matching(written, "^$")).all():
        text, unit = _without_unit(table, column, _tidy(written))
        plain = matching(text, _PLAIN)
    mark = decimal or _decimal_mark(table, column, text, likely)
    shown = mark if pc.any(pc.match_substring(text, mark)).as_py() else None
    if mark == "," or not plain.all():
        other = "." if mark == "," else ","
        grouped = matching(text, rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}}([{mark}]\d*)?$")
        wrong = matching(text, f"[{other}]") & ~grouped
        text = pc.replace_substring(pc.replace_substring(text, other, ""), mark, ".")
        plain = matching(text, _PLAIN) & ~wrong
    if plain.all():
        return Numbers(_floats(text), unit, mark=shown)
    values = _floats(pc.if_else(plain, text, None))
    return Numbers(values, unit, _unreadable(table, column, written, ~plain & matching(written, r"\d")), shown)


def with_switches(table: RawTable, column: str, numbers: Numbers) -> Numbers:
    """Read words like `true` and `off` as 1 and 0, and refuse others, which would pass for 0."""
    text = table.text(column)
    on, off = (
        matching(text, f"(?i)^({words})$") for words in ("true|yes|on|y", "false|no|off|n|nan?|null|none|n/a|-*")
    )
    if (unknown := np.isnan(numbers.values) & ~on & ~off).any():
        word = text[int(unknown.argmax())].as_py()
        raise UserError(
            f"{table.name}: {column} has {word!r}. For source.curtailed it needs numbers, or true and false."
        )
    return numbers._replace(values=np.where(on, 1, np.where(off, 0, numbers.values)))


def holds_numbers(table: RawTable, column: str) -> bool:
    """Tell whether a column is one of numbers, from a sample."""
    if pa.types.is_temporal(table.columns[column].cells.type):
        return False
    text = _tidy(table.text(column, 500))
    numbers = matching(text, r"^[-+]?[\d.,]*\d([eE][-+]?\d+)?([^\d.,:/-][^\d.,]{0,3}2?)?$") & ~matching(
        text, r"\.\d\d?\."
    )
    return bool(2 * numbers.sum() > matching(text, r"\d").sum())


def matching(text: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False), dtype=bool)


def _floats(cells: pa.Array) -> Floats:
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def _tidy(text: pa.Array) -> pa.Array:
    if matching(text, r"^-?[\d.,]*$").all():
        return text
    text = pc.utf8_normalize(text, "NFKC")
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _without_unit(table: RawTable, column: str, text: pa.Array) -> tuple[pa.Array, str | None]:
    parts = pc.extract_regex(text, _WITH_UNIT)
    suffixes = pc.struct_field(parts, "unit")
    known = {suffix: unit for suffix in pc.unique(suffixes).drop_null().to_pylist() if (unit := spelt_unit(suffix))}
    if len(units := sorted(set(known.values()))) > 1:
        raise UserError(f"{table.name}: the column {column} mixes {' and '.join(units)}. Export it in one unit.")
    if not units:
        return text, None
    return pc.if_else(pc.is_in(suffixes, pa.array(known)), pc.struct_field(parts, "number"), text), units[0]


def _proves_decimal(text: pa.Array, mark: str) -> Bools:
    """Mark the numbers that make sense only if `mark` is the decimal mark."""
    other = "." if mark == "," else ","
    decimal = matching(text, rf"^[-+]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{2,3}})+)[{mark}]\d+([eE][-+]?\d+)?$")
    grouping = matching(text, rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
    return (decimal & ~grouping) | matching(text, rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}}){{2,}}$")


def _decimal_mark(table: RawTable, column: str, text: pa.Array, likely: str | None) -> str:
    proofs = {mark: rows for mark in ".," if len(rows := np.flatnonzero(_proves_decimal(text, mark)))}
    if len(proofs) == 2:
        point, comma = (f"{text[rows[0]]} on {table.place(rows[0])}" for rows in proofs.values())
        raise UserError(f"{table.name}: the column {column} mixes decimal marks ({point}, {comma}). Use one of them.")
    doubtful = np.flatnonzero(matching(text, r"^[-+]?\d+[.,]\d{3}$"))
    if proofs or not len(doubtful):
        return next(iter(proofs), ".")
    samples = [table.text(other, 500) for other in list(table.columns)[:64] if holds_numbers(table, other)]
    elsewhere = [mark for mark in ".," if any(_proves_decimal(sample, mark).any() for sample in samples)]
    if len(elsewhere) == 1:
        return elsewhere[0]
    if likely:
        return likely
    # Where a point groups thousands, commas do not separate cells, and small values show as whole numbers.
    if table.separator == "," and not matching(text, r",|^[1-9]\d\d$").any():
        return "."
    raise Question(
        f"{table.name}: in {text[doubtful[0]]} ({column}, {table.place(doubtful[0])}) the mark could separate "
        'decimals or thousands. Set source.decimal to "." or ",".',
        "decimal",
        ".,",
    )


def _unreadable(table: RawTable, column: str, written: pa.Array, bad: Bools) -> tuple[Finding, ...]:
    if not (count := int(bad.sum())):
        return ()
    first = int(bad.argmax())
    example = f"{written[first].as_py()[:40]!r} on {table.place(first)}"
    if count > max(2, matching(written, r"\d").sum() // 100):
        raise UserError(
            f"{table.name}: {count:,} cells of the column {column} are not numbers, such as {example}. "
            "Check the column's name and source.decimal."
        )
    message = f"Cells of {column} that are not numbers count as missing, such as {example}."
    return (Finding(kind="unreadable", rows=count, message=message),)
