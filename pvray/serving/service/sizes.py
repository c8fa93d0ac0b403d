"""Each plant's record of its size, which forecasts carry on and replicas share."""

from typing import NamedTuple

from pvray.bundle.store import Bundle
from pvray.data.site.size_changes import SizeRecord
from pvray.serving.store import notes
from pvray.serving.store.database import Database


class _Versioned(NamedTuple):
    version: str
    record: SizeRecord


class SizeRecords:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._newest: dict[str, _Versioned] = {}
        self._unshared: set[str] = set()

    def of(self, bundle: Bundle, plant: str, wanted_until: float = float("inf")) -> SizeRecord:
        """Return what is known of a plant's size. The store is asked unless this replica knows enough."""
        own = self._newest.get(plant)
        record = own.record if own and own.version == bundle.version else bundle.manifest.plants[plant].sizes
        kept = notes.SIZES.read(self._database, plant) if record.until < wanted_until else None
        if kept and kept.version == bundle.version and kept.until > record.until:
            record = kept.record
            self._newest[plant] = _Versioned(bundle.version, record)
        return record

    def advance(self, bundle: Bundle, plant: str, record: SizeRecord) -> None:
        self._newest[plant] = _Versioned(bundle.version, record)
        self._unshared.add(plant)

    def share(self, plant: str) -> None:
        """Let the other replicas have what forecasts have added to the record, within a transaction."""
        if plant in self._unshared:
            self._unshared.discard(plant)
            version, record = self._newest[plant]
            kept = notes.KeptSizes(version=version, until=record.until, record=record.model_dump_json())
            notes.SIZES.write(self._database, kept, plant)
