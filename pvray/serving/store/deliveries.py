"""The forecasts that have yet to be written to the outbox.

Once a service has had an outbox on this store, whichever service issues a forecast queues it.
"""

from collections.abc import Sequence

from sqlalchemy import delete, select

from pvray.serving.store import notes
from pvray.serving.store.database import Database
from pvray.serving.store.ledger import Entry
from pvray.serving.store.schema import deliveries


def queue(database: Database, entries: Sequence[Entry]) -> None:
    """Do this in the transaction that records them, so that no crash and no outage of the outbox loses one."""
    if entries and notes.OUTBOX.read(database) is not None:
        database.put(deliveries, [{"plant": each.plant, "issued_at": each.issued_at} for each in entries])


def waiting(database: Database) -> dict[str, list[int]]:
    """Return the issue times in order, by plant."""
    times: dict[str, list[int]] = {}
    for row in database.rows(select(deliveries).order_by(*deliveries.primary_key)):
        times.setdefault(row.plant, []).append(row.issued_at)
    return times


def done(database: Database, plant: str, times: Sequence[int]) -> None:
    database.change(delete(deliveries).where(deliveries.c.plant == plant, deliveries.c.issued_at.in_(times)))
