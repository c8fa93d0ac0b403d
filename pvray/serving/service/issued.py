"""The forecasts that were issued: those in the ledger, and during an outage of the store those that a replica holds."""

from collections.abc import Callable

from pvray.bundle.manifest import Manifest
from pvray.serving.store import ledger
from pvray.serving.store.database import Database, StoreError
from pvray.site import Site

_EARLY_SECONDS = 300  # a client's clock may be this far ahead


class IssuedForecasts:
    def __init__(self, database: Database, now: Callable[[], int]) -> None:
        self._database, self._now = database, now
        self._last_seen: dict[str, ledger.Entry] = {}
        self._unrecorded: dict[str, list[ledger.Entry]] = {}

    def at(self, plant: str, issued_at: int | None = None, until: int | None = None) -> ledger.Entry | None:
        """Return the forecast of an issue time, by default the latest that has come, or had by `until`."""
        first, last = (issued_at, issued_at) if issued_at else (0, until or self._now() + _EARLY_SECONDS)
        try:
            entry = ledger.issued(self._database, plant, first, last)
        except StoreError:
            if held := self._held(plant, first, last):
                return held[-1]
            raise
        if entry and not (issued_at or until):
            self._last_seen[plant] = entry
        waiting = (each for each in self._unrecorded.get(plant, ()) if first <= each.issued_at <= last)
        return max(filter(None, [entry, *waiting]), key=lambda each: each.issued_at, default=None)

    def covering(self, manifest: Manifest, site: Site, since: int, last: int | None) -> list[ledger.Entry]:
        """Like `ledger.covering`, by default up to the latest issue time that has come."""
        last = last or self._now() + _EARLY_SECONDS
        try:
            stored = ledger.covering(self._database, manifest, site, since, last)
        except StoreError:
            if held := self._held(site.id, 0, last):
                return held
            raise
        return stored + self._held(site.id, stored[-1].issued_at + 1 if stored else since, last)

    def remember(self, plant: str, issued_at: int | None) -> None:
        """Have the latest forecast at hand for an outage of the store."""
        if plant not in self._last_seen or self._last_seen[plant].issued_at != issued_at:
            self.at(plant)

    @property
    def is_holding(self) -> bool:
        return bool(self._unrecorded)

    def hold(self, entry: ledger.Entry, most: int) -> None:
        """Keep a scheduled forecast until the store is back, and of its plant's no more than the `most` newest."""
        self._unrecorded[entry.plant] = [*self._unrecorded.get(entry.plant, ()), entry][-most:]

    def hand_over(self, record: Callable[[ledger.Entry], None]) -> None:
        """Have the forecasts that wait recorded. If that fails, they go on waiting."""
        for plant, entries in list(self._unrecorded.items()):
            for entry in entries:
                record(entry)
            del self._unrecorded[plant]

    def _held(self, plant: str, first: int, last: int) -> list[ledger.Entry]:
        held = filter(None, [self._last_seen.get(plant), *self._unrecorded.get(plant, ())])
        return [each for each in held if first <= each.issued_at <= last]
