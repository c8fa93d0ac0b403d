"""Each scheduled forecast as a CSV file, for programs that watch a folder or a bucket."""

import logging
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from textwrap import shorten
from urllib.parse import quote

from pvray.bundle.manifest import Manifest
from pvray.errors import NotFound, UserError
from pvray.forecasting.forms.bid import MarketDay, NotCovered, bid_file
from pvray.forecasting.forms.profile import Profile
from pvray.serving.messages.answers import as_csv
from pvray.serving.service.groups import group_forecast, group_site
from pvray.serving.service.issued import IssuedForecasts
from pvray.serving.service.profiles import curve
from pvray.serving.service.standing import as_it_stands
from pvray.serving.store import deliveries, ledger, notes
from pvray.serving.store.database import Database, StoreError
from pvray.site import Site
from pvray.storage import Location
from pvray.values import zone

logger = logging.getLogger(__name__)

_FAILURES_BORNE = 5  # after so many plants it is the place that fails, and trying the others would only take time


class Outbox:
    def __init__(self, place: Location, database: Database, issued: IssuedForecasts) -> None:
        self._place, self._database, self._issued = place, database, issued
        with suppress(StoreError):  # `deliver` notes it too
            if notes.OUTBOX.read(database) is None:
                notes.OUTBOX.write(database, "")

    def deliver(self, manifest: Manifest) -> bool:
        """Write what is queued, and say whether that is all done."""
        failures = []
        for plant, times in deliveries.waiting(self._database).items():
            try:
                for entry in filter(None, (self._issued.at(plant, time) for time in times)):
                    self._write(entry)
                    if plant in manifest.totals.groups and entry.origin == "schedule":
                        self._write_bid(entry, group_site(manifest, plant))
                if latest := self._latest(manifest, plant):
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

    def _latest(self, manifest: Manifest, name: str) -> ledger.Entry | None:
        if name in manifest.totals.groups:
            with suppress(NotFound):
                return group_forecast(self._issued, manifest, name, None)
        entry = self._issued.at(name)
        return as_it_stands(entry, manifest) if entry and name in manifest.plants else entry

    def _write_bid(self, entry: ledger.Entry, site: Site) -> None:
        """Write the bid for the day after the issue, if the forecast covers that."""
        day = datetime.fromtimestamp(entry.issued_at, zone(site.timezone)).date() + timedelta(days=1)
        with suppress(NotCovered):
            bid = bid_file(Profile.of(site, [curve(site, entry)], entry.issued_at), entry.issued_at, MarketDay(day=day))
            self._file(entry, f"bids/{day}").write_bytes(bid.encode())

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
