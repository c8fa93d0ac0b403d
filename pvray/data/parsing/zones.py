"""From what a clock showed to UTC, also where its hours repeat and skip."""

from datetime import datetime, tzinfo
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pvray.arrays import Bools, Floats
from pvray.data.parsing.questions import Question
from pvray.data.parsing.stamps import DAY, Stamps
from pvray.errors import UserError
from pvray.values import zone

# CST, IST and BST are left out: each names several zones.
ABBREVIATIONS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3,
    "sast": 2, "msk": 3, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5, "acdt": 10.5, "aest": 10,
    "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10, "brt": -3,
}  # fmt: skip


_SUMMER = "dst"


class UnknownZone(Question):
    """Stamps that name no zone, in a file for which none is set."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "timezone")


def to_utc(name: str, stamps: Stamps, timezone: str | None, *, ending: bool, runs: Floats | None = None) -> Floats:
    """Return seconds since 1970; NaN for a time that the clock skipped. `timezone` serves stamps that name none.

    Weather forecasts pass their `runs`, since each run goes through a repeated hour by itself.
    """
    groups = {"": np.isfinite(stamps.clock)}
    if stamps.zones is not None:
        coded = pc.dictionary_encode(stamps.zones)
        codes = coded.indices.to_numpy()
        groups = {text: groups[""] & (codes == code) for code, text in enumerate(coded.dictionary.to_pylist())}
    groups = {text: rows for text, rows in groups.items() if rows.any()}
    if len(groups) > 6:
        raise UserError(
            f"{name}: the stamps end in {len(groups)} different offsets, such as {list(groups)[1]}. "
            "If those are the ends of intervals, set source.ignore_offsets to true."
        )
    utc = np.full(len(stamps.clock), np.nan)
    for text, rows in groups.items():
        clock = stamps.clock[rows]
        if _SUMMER in groups and text in ("", _SUMMER):
            local = _season(name, timezone, clock, summer=bool(text))
        else:
            local = named_zone(name, text, timezone)
        run = np.zeros(len(clock)) if runs is None else runs[rows]
        readings = [_localise(clock, local, run)]
        if ending and local.utcoffset(None) is None:
            # Meters differ on whether the interval that ends as the clock changes bears the old time or the new.
            readings.append(_localise(clock - 1, local, run) + 1)
        utc[rows] = max(readings, key=lambda seconds: len(pd.unique(seconds[np.isfinite(seconds)])))
    return utc


def named_zone(name: str, text: str, timezone: str | None) -> tzinfo:
    """Return the zone that the end of a stamp stands for."""
    if not text:
        if timezone is None:
            raise UnknownZone(f"{name}: the stamps name no time zone. Set source.timezone, like Europe/Berlin or UTC.")
        return zone(timezone)
    for month in (1, 7) if timezone else ():
        moment = datetime(2024, month, 1, tzinfo=zone(str(timezone)))
        if str(moment.tzname()).lower() == text:
            return zone(f"{moment:%z}")
    if text in ABBREVIATIONS:
        return zone(offset_name(ABBREVIATIONS[text] * 3600))
    try:
        return zone(zone_names().get(text, text) if "/" in text else text.replace(" ", "").upper())
    except ValueError:
        raise UserError(
            f"{name}: {text.upper()} in the stamps is not one known time zone. "
            "Set source.timezone to the zone meant, and source.ignore_offsets to true."
        ) from None


def seasonal_offsets(timezone: str, year: int = 2024) -> list[float]:
    """Return a zone's offsets in seconds, winter's first."""
    offsets = {zone(timezone).utcoffset(datetime(year, month, 1)) for month in (1, 7)}
    return sorted(offset.total_seconds() for offset in offsets if offset is not None)


def _season(name: str, timezone: str | None, clock: Floats, *, summer: bool) -> tzinfo:
    """Where some stamps end in DST, the others are in standard time."""
    offsets = seasonal_offsets(timezone, 1970 + int(np.median(clock) / DAY / 365.25)) if timezone else []
    if len(offsets) < 2:
        raise UnknownZone(
            f"{name}: stamps end in DST, so their zone has daylight saving. Set source.timezone, like Europe/Berlin."
        )
    return zone(offset_name(offsets[summer]))


def offset_name(seconds: float) -> str:
    """Name a fixed offset as the experiment file does: `UTC`, `UTC-7` or `UTC+9:30`."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours}{f':{minutes:02}' if minutes else ''}" if seconds else "UTC"


@cache
def zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _localise(clock: Floats, local: tzinfo, runs: Floats) -> Floats:
    if (offset := local.utcoffset(None)) is not None:
        return clock - offset.total_seconds()
    before, after = _offsets(clock, local)
    earlier, later = np.where(before < after, np.nan, clock - before), clock - after
    repeated = np.flatnonzero(earlier < later)
    newest_first = np.sign(np.diff(clock)).sum() < 0
    for rows in pd.Series(repeated).groupby([runs[repeated], (clock[repeated] + DAY / 4) // DAY]).indices.values():
        rows = repeated[rows][:: -1 if newest_first else 1]
        second = _second_pass(clock[rows])
        earlier[rows[second]] = later[rows[second]]
    return np.asarray(earlier)


def _offsets(clock: Floats, local: tzinfo) -> tuple[Floats, Floats]:
    """Return the offsets before and after a change of the clock, which differ only in a repeated or skipped hour."""

    def look_up(seconds: Floats, fold: int) -> Floats:
        codes, distinct = pd.factorize(seconds)
        moments = distinct.astype("datetime64[s]").tolist()
        return np.array([local.utcoffset(moment.replace(fold=fold)) for moment in moments], "m8[s]").astype(float)[
            codes
        ]

    # Asking the zone is slow, so only the days on which it changes are asked about row by row.
    midnight = clock // DAY * DAY
    before = look_up(midnight - 1, 0)
    after = look_up(midnight + DAY, 1)
    changing = before != after
    before[changing], after[changing] = look_up(clock[changing], 0), look_up(clock[changing], 1)
    return before, after


def _second_pass(clock: Floats) -> Bools:
    """Pick the rows of a repeated hour that come after the clock was set back."""
    steps = np.diff(clock, prepend=-np.inf)
    if (steps < 0).sum() == 1:
        return np.cumsum(steps < 0) > 0
    # A file that was sorted by its local stamps has each of them twice in a row.
    return pd.Series(clock).duplicated().to_numpy()
