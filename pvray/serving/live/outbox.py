"""Each scheduled forecast as a CSV file, for programs that watch a folder or a bucket."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from textwrap import shorten
from urllib.parse import quote

from sqlalchemy import delete, select

from pvray.errors import UserError
from pvray.serving.messages.answers import as_csv
from pvray.serving.store import ledger, notes
from pvray.serving.store.database import Database
from pvray.serving.store.schema import deliveries
from pvray.storage import Location

logger = logging.getLogger(__name__)

_FAILURES_BORNE = 5  # after so many plants it is the place that fails, and trying the others would only take time


class Outbox:
    """A forecast is queued in the transaction that records it, so no crash and no outage of the place loses one."""

    def __init__(self, place: Location, database: Database) -> None:
        self._place, self._database = place, database

    def queue(self, entries: Sequence[ledger.Entry]) -> None:
        self._database.put(deliveries, [{"plant": each.plant, "issued_at": each.issued_at} for each in entries])

    def deliver(self) -> bool:
        """Write what is queued, and say whether that is all done."""
        queued, failures = self._database.rows(select(deliveries).order_by(*deliveries.primary_key)), []
        for plant, rows in groupby(queued, lambda row: row.plant):
            times = [row.issued_at for row in rows]
            try:
                for time in times:
                    if entry := ledger.issued(self._database, plant, time, time):
                        self._write(entry, is_latest=time == times[-1])
            except (OSError, UserError) as error:
                failures.append(shorten(str(error), 300))
                if len(failures) == _FAILURES_BORNE:
                    break
            else:
                done = (deliveries.c.plant == plant) & deliveries.c.issued_at.between(times[0], times[-1])
                self._database.change(delete(deliveries).where(done))
        trouble = f"Forecasts wait for the outbox, which cannot be written: {failures[0]}" if failures else ""
        if trouble != (notes.OUTBOX.read(self._database) or ""):
            logger.warning(trouble or "The outbox is written again.")
            notes.OUTBOX.write(self._database, trouble)
        return not failures

    def offer(self, entry: ledger.Entry) -> None:
        """Write a forecast that the store cannot take just now, unless another replica has written that issue."""
        with suppress(OSError, UserError):  # it is queued when it is recorded
            if not self._file(entry).exists():
                self._write(entry, is_latest=True)

    def _write(self, entry: ledger.Entry, *, is_latest: bool) -> None:
        content, file = as_csv([entry.json()]).encode(), self._file(entry)
        file.write_bytes(content)
        if is_latest:
            (file.parent / "latest.csv").write_bytes(content)

    def _file(self, entry: ledger.Entry) -> Location:
        # An id cannot lead out of the place, and the time has no colon, which some file systems refuse.
        name = f"{datetime.fromtimestamp(entry.issued_at, UTC):%Y%m%dT%H%M%SZ}.csv"
        return self._place / quote(entry.plant, safe=" ") / name


def check_outbox(place: Location) -> None:
    try:
        (place / ".writable").write_bytes(b"")
        (place / ".writable").remove()
    except OSError as error:
        raise UserError(f"--outbox {place}: cannot write there ({error}). Choose another place.") from None
