"""The measurements that a server has taken in, as one row for each plant, day and way in."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from sqlalchemy import bindparam, func, literal, select

from pvray.features.columns import Columns
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.serving.store.database import Database
from pvray.serving.store.schema import readings as table
from pvray.site import Site
from pvray.sources.contract import NOTHING, Span
from pvray.sources.merge import FOREVER, overlay

WayIn = Literal["copied", "posted"]
"""From the experiment's tables and providers, or over HTTP."""

Kind = Literal[WayIn, "aside", "history", "weather"]
"""`aside` is power that cannot be right. Formats 1 and 2 kept `history` and `weather`, and not how those came in."""

_OF_PLANT = (table.c.plant == bindparam("plant")) & (table.c.grid == bindparam("grid"))
_MEASURED = _OF_PLANT & table.c.kind.in_([literal(kind) for kind in ("copied", "posted", "history")])
_COLUMNS = select(table.c.kind, table.c.start, table.c.names, table.c.data)
_DAYS = _COLUMNS.where(_OF_PLANT, table.c.start.between(bindparam("first"), bindparam("last")))
_LAST_DAY = _COLUMNS.where(
    _MEASURED,
    table.c.start
    == select(func.max(table.c.start)).where(_MEASURED, table.c.start <= bindparam("last")).scalar_subquery(),
)
_FIRST_START = select(func.min(table.c.start)).where(_MEASURED)


def grid(site: Site) -> str:
    """Name the plant's clock. Values are kept under it, so they are never read as those of another."""
    return f"{site.step_seconds}s+{site.phase_seconds}s {site.interval_label}"


def day_seconds(site: Site) -> int:
    """Return the time that one row covers."""
    return DAY // site.step_seconds * site.step_seconds


def day_starts(site: Site, time: Any) -> Any:
    return time - (time - site.phase_seconds) % day_seconds(site)


def pack(columns: Columns) -> tuple[str, bytes]:
    return ",".join(columns), np.array(list(columns.values()), "<f4").tobytes()


def unpack(names: str, data: bytes) -> Columns:
    keys = names.split(",")
    return dict(zip(keys, np.frombuffer(data, "<f4").reshape(len(keys), -1), strict=True))


def keep(database: Database, site: Site, kind: Kind, readings: Readings) -> Span | None:
    """Add measurements, within a transaction. Return the first and last stamp that changed, if any did."""
    if not readings.columns or not len(readings.time):
        return None
    step, starts = site.step_seconds, day_starts(site, readings.time)
    found = database.rows(_DAYS, **_key(site), first=int(starts.min()), last=int(starts.max()))
    stored = {row.start: unpack(row.names, row.data) for row in found if row.kind == kind}
    rows, changed = [], []
    for start in np.unique(starts).tolist():
        old = stored.get(start, {})
        new = overlay(old, readings.where(starts == start).on(start, step, day_seconds(site) // step))
        differs = [~np.isnan(values) & (values != old.get(name, np.nan)) for name, values in new.items()]
        if len(steps := np.flatnonzero(np.any(differs, axis=0))):
            names, data = pack(new)
            rows.append(_key(site) | {"kind": kind, "start": start, "names": names, "data": data})
            changed += (start + step * steps[[0, -1]]).tolist()
    database.put(table, rows)
    return (changed[0], changed[-1]) if changed else None


def recall(database: Database, site: Site, span: Span) -> dict[Kind, Readings]:
    """Return each kind of reading that the span has. All are on the same stamps."""
    found = database.rows(_DAYS, **_key(site), first=span[0] - day_seconds(site) + 1, last=span[1])
    if not found:
        return {}
    starts = [row.start for row in found]
    time = np.arange(max(span[0], min(starts)), min(span[1] + 1, max(starts) + day_seconds(site)), site.step_seconds)
    kinds = {row.kind for row in found}
    return {kind: _joined([row for row in found if row.kind == kind], time, site.step_seconds) for kind in kinds}


def newest(database: Database, site: Site) -> int | None:
    """Return the last stamp that has a measured power."""
    last = FOREVER
    while found := database.rows(_LAST_DAY, **_key(site), last=last):
        powers = [unpack(row.names, row.data).get("power_kw", np.zeros(0)) for row in found]
        if len(measured := np.concatenate([np.flatnonzero(np.isfinite(power)) for power in powers])):
            return found[0].start + site.step_seconds * int(measured.max())
        last = found[0].start - 1
    return None


def oldest_day(database: Database, site: Site) -> int | None:
    return database.value(_FIRST_START, **_key(site))


def _joined(rows: Sequence[Any], time: Any, step: int) -> Readings:
    if not len(time):
        return NOTHING
    columns: Columns = {}
    for row in rows:
        offset = (row.start - time[0]) // step
        for name, values in unpack(row.names, row.data).items():
            if name not in columns:
                columns[name] = np.full(len(time), np.nan, np.float32)
            columns[name][max(offset, 0) : offset + len(values)] = values[max(-offset, 0) : len(time) - offset]
    return Readings(time, columns)


def _key(site: Site) -> dict[str, Any]:
    return {"plant": site.id, "grid": grid(site)}
