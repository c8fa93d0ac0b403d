"""The measurements and weather forecasts that a server has been sent, stored as one row per plant and day."""

from collections.abc import Collection
from typing import Literal

import numpy as np

from pvray.features.columns import Columns
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.serving.store.database import Database
from pvray.site import Site

Kind = Literal["history", "weather"]

NOTHING = Readings(np.zeros(0, np.int64), {})


def grid(site: Site) -> str:
    """Name the plant's clock. Values are kept under it, so they are never read as those of another."""
    return f"{site.step_seconds}s+{site.phase_seconds}s {site.interval_label}"


def pack(columns: Columns) -> tuple[str, bytes]:
    return ",".join(columns), np.array(list(columns.values()), "<f4").tobytes()


def unpack(names: str, data: bytes) -> Columns:
    keys = names.split(",")
    return dict(zip(keys, np.frombuffer(data, "<f4").reshape(len(keys), -1), strict=True))


def overlay(under: Columns, over: Columns) -> Columns:
    """Lay values over others on the same stamps. A gap leaves what is under it."""
    return under | {
        name: np.where(np.isnan(values), under[name], values) if name in under else values
        for name, values in over.items()
    }


def keep(database: Database, site: Site, kind: Kind, readings: Readings) -> None:
    """Add readings, within a transaction. What is there already is not written again."""
    if not readings.columns:
        return
    step, length, key = site.step_seconds, _row_seconds(site), (site.id, grid(site), kind)
    starts = readings.time - (readings.time - site.phase_seconds) % length
    for start in np.unique(starts).tolist():
        sent = readings.where(starts == start).on(start, step, length // step)
        found = database.rows(
            "SELECT names, data FROM readings WHERE plant = ? AND grid = ? AND kind = ? AND start = ?", *key, start
        )
        row = pack(overlay(unpack(*found[0]), sent) if found else sent)
        if [row] != found:
            database.rows("INSERT OR REPLACE INTO readings VALUES (?, ?, ?, ?, ?, ?)", *key, start, *row)


def recall(database: Database, site: Site, kind: Kind, span: tuple[int, int], names: Collection[str]) -> Readings:
    """Return those of `names` that are known, on every stamp of the span; or nothing."""
    (first, last), step, length = span, site.step_seconds, _row_seconds(site)
    found = database.rows(
        "SELECT start, names, data FROM readings WHERE plant = ? AND grid = ? AND kind = ? AND start > ? "
        "AND start <= ? ORDER BY start",
        *(site.id, grid(site), kind, first - length, last),
    )
    if not found:
        return NOTHING
    time = np.arange(first, last + 1, step)
    columns: Columns = {}
    for start, *row in found:
        offset = (start - first) // step
        for name, values in unpack(*row).items():
            if name in names:
                if name not in columns:
                    columns[name] = np.full(len(time), np.nan, np.float32)
                columns[name][max(offset, 0) : offset + len(values)] = values[max(-offset, 0) : len(time) - offset]
    return Readings(time, columns)


def completed(sent: Readings, stored: Readings, site: Site, span: tuple[int, int]) -> Readings:
    """Fill what a request left out with what is stored, over a span that includes the stored stamps."""
    if not stored.columns:
        return sent
    time = np.arange(span[0], span[1] + 1, site.step_seconds)
    under, over = (part.on(span[0], site.step_seconds, len(time)) for part in (stored, sent))
    return Readings(time, overlay(under, over))


def newest(database: Database, site: Site) -> int | None:
    """Return the last stamp that has a measured power."""
    key = (site.id, grid(site))
    for (start,) in database.rows(
        "SELECT start FROM readings WHERE plant = ? AND grid = ? AND kind = 'history' ORDER BY start DESC", *key
    ):
        day = recall(database, site, "history", (start, start + _row_seconds(site) - 1), ["power_kw"])
        if day.columns and (measured := np.isfinite(day.columns["power_kw"])).any():
            return int(day.time[measured][-1])
    return None


def _row_seconds(site: Site) -> int:
    return DAY // site.step_seconds * site.step_seconds
