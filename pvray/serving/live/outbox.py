"""Each scheduled forecast as a CSV file, for programs that watch a folder or a bucket."""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from textwrap import shorten
from urllib.parse import quote

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.serving.messages.answers import as_csv
from pvray.serving.store import deliveries, ledger, notes
from pvray.serving.store.database import Database, StoreError
from pvray.storage import Location

logger = logging.getLogger(__name__)

_FAILURES_BORNE = 5  # after so many plants it is the place that fails, and trying the others would only take time


class Outbox:
    def __init__(self, place: Location, database: Database, now: Callable[[], int]) -> None:
        self._place, self._database, self._now = place, database, now
        with suppress(StoreError):  # `deliver` notes it too
            if notes.OUTBOX.read(database) is None:
                notes.OUTBOX.write(database, "")

    def deliver(self, manifest: Manifest) -> bool:
        """Write what is queued, and say whether that is all done."""
        failures = []
        for plant, times in deliveries.waiting(self._database).items():
            try:
                for time in times:
                    if entry := ledger.issued(self._database, plant, time, time):
                        self._write(entry)
                if latest := ledger.issued(self._database, plant, 0, self._now()):
                    self._write(latest, "latest")
            except (OSError, UserError) as error:
                failures.append(shorten(str(error), 300))
                if len(failures) == _FAILURES_BORNE:
                    break
            else:
                deliveries.done(self._database, plant, times)
        trouble = f"Forecasts wait for the outbox, which cannot be written: {failures[0]}" if failures else ""
        if trouble != notes.OUTBOX.read(self._database):
            logger.warning(trouble or "The outbox is written again.")
            notes.OUTBOX.write(self._database, trouble)
        return not failures

    def offer(self, entry: ledger.Entry) -> None:
        """Write a forecast that the store cannot take just now, unless another replica has written that issue."""
        with suppress(OSError, UserError):  # it is queued when it is recorded
            if not self._file(entry).exists():
                self._write(entry)
                self._write(entry, "latest")

    def _write(self, entry: ledger.Entry, name: str | None = None) -> None:
        self._file(entry, name).write_bytes(as_csv([entry.json()]).encode())

    def _file(self, entry: ledger.Entry, name: str | None = None) -> Location:
        # An id cannot lead out of the place, and the time has no colon, which some file systems refuse.
        name = name or f"{datetime.fromtimestamp(entry.issued_at, UTC):%Y%m%dT%H%M%SZ}"
        return self._place / quote(entry.plant, safe=" ") / f"{name}.csv"


def check_outbox(place: Location) -> None:
    try:
        (place / ".writable").write_bytes(b"")
        (place / ".writable").remove()
    except OSError as error:
        raise UserError(f"--outbox {place}: cannot write there ({error}). Choose another place.") from None
