"""Deleting what is older than the retention period, so that the store stops growing."""

from datetime import timedelta
from itertools import groupby
from typing import Literal

from sqlalchemy import delete, func, select

from pvray.features.schedule import DAY
from pvray.routing.adaptation import MEMORY_SECONDS
from pvray.serving.store import notes
from pvray.serving.store.database import Database
from pvray.serving.store.schema import deliveries, errors, forecasts, readings, tallies, weather_runs
from pvray.values import format_duration

Retention = timedelta | Literal["forever"]

DEFAULT = timedelta(days=90)

_DAYS_OF_PROOF = 8


def retention(database: Database) -> Retention:
    return notes.RETENTION.read(database) or DEFAULT


def describe_retention(period: Retention) -> str:
    return period if isinstance(period, str) else format_duration(period)


def prune(database: Database, reach: int, now: int) -> None:
    """Count back from each plant's newest row, so that an old history can be posted and a silent plant keeps its own.

    `reach` is the seconds from an issue time to its last target. Scores and readings are small, and outlast a period
    that is shorter than the adaptation's memory.
    """
    if isinstance(period := retention(database), str):
        return
    kept = round(period.total_seconds()) + reach
    needed = max(kept, MEMORY_SECONDS + reach + 10 * DAY)
    reached = _reached(database, now)
    for time, seconds in (
        (forecasts.c.issued_at, kept),
        (deliveries.c.issued_at, kept),
        (errors.c.issued_at, needed),
        (tallies.c.issued_at, needed),
        (readings.c.start, needed),
        (weather_runs.c.start, needed),
    ):
        plant = time.table.c.plant
        spans = select(plant, func.min(time), func.max(time)).where(time <= now).group_by(plant)
        for name, oldest, newest in database.rows(spans):
            # A month at a time, so that the first pruning of a large store keeps no writer waiting.
            for end in range(min(newest, reached.get(name, 0)) - seconds, oldest, -30 * DAY)[::-1]:
                database.change(delete(time.table).where(plant == name, time < end))


def _reached(database: Database, now: int) -> dict[str, int]:
    """Return for each plant a time that has surely come.

    The server's clock may be wrong, and with it the time of the rows that it dates. So a day counts once the plant's
    logger has reached it, or once forecasts have been issued on many later days.
    """
    measured = select(readings.c.plant, func.max(readings.c.start) + DAY).where(readings.c.start <= now)
    reached: dict[str, int] = dict(map(tuple, database.rows(measured.group_by(readings.c.plant))))
    day = (forecasts.c.issued_at - forecasts.c.issued_at % DAY).label("day")
    days = (
        select(forecasts.c.plant, day).where(forecasts.c.issued_at <= now).distinct().order_by(forecasts.c.plant, day)
    )
    for plant, rows in groupby(database.rows(days), lambda row: row.plant):
        if len(own := [row.day for row in rows]) > _DAYS_OF_PROOF:
            reached[plant] = max(reached.get(plant, 0), own[-_DAYS_OF_PROOF])
    return reached
