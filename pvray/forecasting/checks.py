"""Checking the DataFrames and times that a Python user passes in."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from pvray.errors import UserError, suggest
from pvray.features.schedule import on_grid
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.values import format_duration


def moment(value: str | datetime) -> int:
    """Return a zone-aware time as seconds since 1970."""
    try:
        time = datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise UserError(f"{value!r} is not a time. Write it like 2024-06-01T10:00:00+02:00.") from None
    if time.tzinfo is None:
        raise UserError(f"The time {value} has no zone. Add Z for UTC, or an offset like +02:00.")
    if not 1970 < time.year < 2200:
        raise UserError(f"The time {value} is outside the years 1971 to 2199. Check it.")
    return int(time.timestamp())


def readings(table: pd.DataFrame | None, name: str, site: Site, columns: Sequence[str]) -> Readings:
    """Take the table called `name`, which may have any of `columns`."""
    if table is None or table.empty:
        return Readings(np.zeros(0, np.int64), {})
    table = table.set_index("time") if "time" in table else table
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.tz is None:
        raise UserError(f"{name}: the index, or a `time` column, must hold zone-aware times. Use tz_localize.")
    for column in table.columns:
        if column not in columns:
            raise UserError(f"{name}: this run knows no column {column!r}. {suggest(str(column), columns)}")
    try:
        taken = Readings.of(table)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name}: every column must hold numbers ({error}).") from None
    if (off := on_grid(site, taken.time) != taken.time).any():
        raise UserError(
            f"{name}: {table.index[off][0]} is not on {site.id}'s grid of {format_duration(site.step)}. Resample first."
        )
    return taken
