"""The measurements and weather forecasts that a server has taken in, stored as one row per plant and day."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
from sqlalchemy import bindparam, select

from pvray.bundle.manifest import Manifest
from pvray.experiment.source import CURTAILED
from pvray.features.columns import Columns
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.serving.store.database import Database
from pvray.serving.store.schema import readings as table
from pvray.site import Site

Kind = Literal["history", "weather"]

NOTHING = Readings(np.zeros(0, np.int64), {})

_DAYS = select(table.c.start, table.c.names, table.c.data).where(
    *(table.c[key] == bindparam(key) for key in ("plant", "grid", "kind")),
    table.c.start.between(bindparam("first"), bindparam("last")),
)
_LAST_DAY = _DAYS.order_by(table.c.start.desc()).limit(1)


def grid(site: Site) -> str:
    """Name the plant's clock. Values are kept under it, so they are never read as those of another."""
    return f"{site.step_seconds}s+{site.phase_seconds}s {site.interval_label}"


def measured_names(manifest: Manifest) -> tuple[str, ...]:
    return ("power_kw", *manifest.spec.layout.observed)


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


def keep(database: Database, site: Site, kind: Kind, readings: Readings) -> tuple[int, int] | None:
    """Add readings, within a transaction. Return the first and last stamp that changed, if any did."""
    if not readings.columns or not len(readings.time):
        return None
    step, length, key = site.step_seconds, _row_seconds(site), _key(site, kind)
    starts = readings.time - (readings.time - site.phase_seconds) % length
    found = database.rows(_DAYS, **key, first=int(starts.min()), last=int(starts.max()))
    stored = {start: unpack(names, data) for start, names, data in found}
    rows, changed = [], []
    for start in np.unique(starts).tolist():
        old = stored.get(start, {})
        new = overlay(old, readings.on(start, step, length // step))
        differs = [~np.isnan(values) & (values != old.get(name, np.nan)) for name, values in new.items()]
        if len(steps := np.flatnonzero(np.any(differs, axis=0))):
            names, data = pack(new)
            rows.append(key | {"start": start, "names": names, "data": data})
            changed += (start + step * steps[[0, -1]]).tolist()
    database.put(table, rows)
    return (changed[0], changed[-1]) if changed else None


def recall(database: Database, site: Site, kind: Kind, span: tuple[int, int], names: Collection[str]) -> Readings:
    """Return those of `names` that are known, on every stamp of the span; or nothing. Curtailed power is unknown."""
    (first, last), step = span, site.step_seconds
    found = database.rows(_DAYS, **_key(site, kind), first=first - _row_seconds(site) + 1, last=last)
    if not found:
        return NOTHING
    time = np.arange(first, last + 1, step)
    columns: Columns = {}
    for start, *row in found:
        offset = (start - first) // step
        for name, values in unpack(*row).items():
            if name in names or name == CURTAILED:
                if name not in columns:
                    columns[name] = np.full(len(time), np.nan, np.float32)
                columns[name][max(offset, 0) : offset + len(values)] = values[max(-offset, 0) : len(time) - offset]
    if (held := columns.pop(CURTAILED, None)) is not None and "power_kw" in columns:
        columns["power_kw"][np.nan_to_num(held) != 0] = np.nan
    return Readings(time, columns)


def is_whole(sent: Readings, site: Site, span: tuple[int, int], names: Collection[str]) -> bool:
    """Whether a request has every value of the span, so that the store can add nothing. Its stamps are unique."""
    inside = (sent.time >= span[0]) & (sent.time <= span[1])
    return inside.sum() > (span[1] - span[0]) // site.step_seconds and all(
        name in sent.columns and not np.isnan(sent.columns[name][inside]).any() for name in names
    )


def completed(sent: Readings, stored: Readings, site: Site, span: tuple[int, int]) -> Readings:
    """Fill what a request left out with what is stored, over a span that includes the stored stamps."""
    if not stored.columns:
        return sent
    time = np.arange(span[0], span[1] + 1, site.step_seconds)
    under, over = (part.on(span[0], site.step_seconds, len(time)) for part in (stored, sent))
    return Readings(time, overlay(under, over))


def newest(database: Database, site: Site) -> int | None:
    """Return the last stamp that has a measured power."""
    last = 1 << 62
    while found := database.rows(_LAST_DAY, **_key(site, "history"), first=0, last=last):
        ((start, names, data),) = found
        if len(measured := np.flatnonzero(np.isfinite(unpack(names, data).get("power_kw", [])))):
            return start + site.step_seconds * int(measured[-1])
        last = start - 1
    return None


def _key(site: Site, kind: Kind) -> dict[str, Any]:
    return {"plant": site.id, "grid": grid(site), "kind": kind}


def _row_seconds(site: Site) -> int:
    return DAY // site.step_seconds * site.step_seconds
