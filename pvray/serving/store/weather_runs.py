"""The weather forecasts that a server has taken in, each value with the time at which its run came out.

A row has all the runs for one plant, day and way in.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import bindparam, select

from pvray.data.resampling.merging import TIMELESS
from pvray.features.columns import stack
from pvray.features.timeline import Readings
from pvray.serving.store.compression import compressed, expanded
from pvray.serving.store.database import Database
from pvray.serving.store.observations import WayIn, day_seconds, day_starts, grid, pack, unpack
from pvray.serving.store.schema import weather_runs as table
from pvray.site import Site
from pvray.sources.contract import NOTHING, Span
from pvray.sources.merge import carried_forward, stack_runs

_DAYS = (
    select(table.c.kind, table.c.start, table.c.names, table.c.data)
    .where(table.c.plant == bindparam("plant"), table.c.grid == bindparam("grid"))
    .where(table.c.start.between(bindparam("first"), bindparam("last")))
    .order_by(table.c.start)
)


def keep(database: Database, site: Site, way_in: WayIn, weather: Readings, now: int) -> bool:
    """Add runs, within a transaction, and say whether any was new. `now` dates weather that names no issue time."""
    if not weather.columns or not len(weather.time):
        return False
    found = _days(database, site, (int(weather.time.min()), int(weather.time.max())))
    if weather.issued_at is None:
        # What is posted corrects the copy too, so it is held against both.
        earlier = [_decoded(row) for row in sorted(found, key=lambda row: row.kind) if row.kind in ("copied", way_in)]
        weather = _dated(weather, earlier, now)
        if not len(weather.time):
            return False
    weather = weather.where(np.flatnonzero(np.isfinite(list(weather.columns.values())).any(axis=0)))

    stored, rows = {row.start: row for row in found if row.kind == way_in}, []
    starts = day_starts(site, weather.time)
    for start in np.unique(starts).tolist():
        old = [_decoded(stored[start])] if start in stored else []
        names, data = _encoded(carried_forward(stack_runs([*old, weather.where(starts == start)]), across_runs=False))
        if not old or (names, data) != (stored[start].names, stored[start].data):
            key = {"plant": site.id, "grid": grid(site), "kind": way_in, "start": start}
            rows.append(key | {"names": names, "data": data})
    database.put(table, rows)
    return bool(rows)


def recall(database: Database, site: Site, span: Span) -> dict[WayIn, Readings]:
    """Return the runs for the stamps of a span. A value that a run lacks is that of the run before it."""
    found = _days(database, site, span)
    kinds = {row.kind for row in found}
    stacked = {kind: stack_runs([_decoded(row) for row in found if row.kind == kind]) for kind in kinds}
    inside = {kind: runs.where((runs.time >= span[0]) & (runs.time <= span[1])) for kind, runs in stacked.items()}
    return {kind: carried_forward(runs) if len(runs.time) else NOTHING for kind, runs in inside.items()}


def _dated(weather: Readings, earlier: Sequence[Readings], now: int) -> Readings:
    """Make a run of the values that change what is known, and that came without an issue time.

    For times ahead it came out `now`. For times that have passed it is taken on trust, as a file is; but where there
    is a real run, it must not pass for what was known back then, and counts only from the time that it is for.
    """
    issued_at = np.minimum(weather.time, now)
    has_a_run, is_news = np.zeros(len(weather.time), bool), np.ones(len(weather.time), bool)
    if earlier:
        stored = carried_forward(stack_runs(earlier))
        of_runs = stored.time[stored.issued_at != TIMELESS]
        has_a_run = np.searchsorted(of_runs, weather.time, side="right") > np.searchsorted(of_runs, weather.time)
        row, values = stored.newest(weather.time, issued_at), np.array(list(weather.columns.values()))
        known = stack(stored.columns, weather.columns, len(stored.time))[row].T
        is_news = (~np.isnan(values) & ((values != known) | (row < 0))).any(axis=0)
    issued_at = np.where((weather.time <= now) & ~has_a_run, TIMELESS, issued_at)
    return weather._replace(issued_at=issued_at).where(is_news)


def _days(database: Database, site: Site, span: Span) -> Sequence[Any]:
    return database.rows(_DAYS, plant=site.id, grid=grid(site), first=span[0] - day_seconds(site) + 1, last=span[1])


def _encoded(runs: Readings) -> tuple[str, bytes]:
    names, values = pack(dict(runs.columns))
    times = np.array([runs.time, runs.issued_at], "<i8").tobytes()
    return names, compressed(times + values)


def _decoded(row: Any) -> Readings:
    content = expanded(row.data)
    count = len(content) // (16 + 4 * len(row.names.split(",")))
    time, issued_at = np.frombuffer(content, "<i8", 2 * count).reshape(2, count)
    return Readings(time, unpack(row.names, content[16 * count :]), issued_at)
