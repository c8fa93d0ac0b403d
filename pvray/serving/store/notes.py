"""Small facts that every replica must know, each kind with its type. Times are seconds since 1970."""

from collections.abc import Collection, Mapping
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from pydantic import Json, TypeAdapter
from sqlalchemy import bindparam, select

from pvray.data.site.size_changes import SizeRecord
from pvray.experiment.plants import Plant
from pvray.serving.store.database import Database
from pvray.serving.store.schema import notes
from pvray.site import Derating
from pvray.values import Duration, Value

T = TypeVar("T")

_RUN = ""
_ALL = select(notes.c.plant, notes.c.value).where(notes.c.topic == bindparam("topic"))
_SOME = _ALL.where(notes.c.plant.in_(bindparam("plants", expanding=True)))
_ONE = select(notes.c.value).where(notes.c.topic == bindparam("topic"), notes.c.plant == bindparam("plant"))


class Topic(Generic[T]):
    """One kind of note. There is one for each plant, or one for the whole run."""

    def __init__(self, name: str, kind: Any) -> None:
        self._name, self._adapter = name, TypeAdapter[T](kind)

    def read(self, database: Database, plant: str = _RUN) -> T | None:
        noted = database.value(_ONE, topic=self._name, plant=plant)
        return None if noted is None else self._adapter.validate_python(noted)

    def read_some(self, database: Database, plants: Collection[str]) -> dict[str, T]:
        found = database.rows(_SOME, topic=self._name, plants=list(plants))
        return {row.plant: self._adapter.validate_python(row.value) for row in found}

    def read_all(self, database: Database) -> dict[str, T]:
        return {row.plant: self._adapter.validate_python(row.value) for row in database.rows(_ALL, topic=self._name)}

    def write(self, database: Database, value: T, plant: str = _RUN) -> None:
        self.write_all(database, {plant: value})

    def write_all(self, database: Database, values: Mapping[str, T]) -> None:
        dumped = {plant: self._adapter.dump_python(v, mode="json", round_trip=True) for plant, v in values.items()}
        database.put(notes, [{"topic": self._name, "plant": plant, "value": v} for plant, v in dumped.items()])


class Retraining(Value):
    at: int
    result: Literal["waiting", "running", "promoted", "refused", "skipped", "failed"]
    message: str


class KeptSizes(Value):
    version: str
    """Of the bundle whose record it carries on."""
    until: int
    record: Json[SizeRecord]


class Membership(Value):
    """Of a plant that has joined or been retired. The bundle's own plants need none."""

    plant: Plant
    groups: tuple[str, ...]
    is_retired: bool


class Replayed(NamedTuple):
    """Up to this issue time, the ledger has every forecast that this bundle issued or would have."""

    version: str
    until: int


RETENTION = Topic[Duration | Literal["forever"]]("retention", Duration | Literal["forever"])
RETRAINING = Topic[Retraining]("retraining", Retraining)
OUTBOX = Topic[str]("outbox", str)
"""Why the outbox cannot be written, or nothing. A store that never had an outbox has no note."""

ISSUED = Topic[int]("issued", int)
"""A plant's last scheduled issue time."""
WEATHER_AT = Topic[int]("weather_at", int)
"""When its newest weather run came out."""
WEATHER_USED = Topic[int]("weather_used", int)
"""What that was when its last forecast was made."""
SET_ASIDE = Topic[dict[str, str]]("set_aside", dict[str, str])
"""By way in, why readings are being set aside."""
TROUBLES = Topic[dict[str, str]]("troubles", dict[str, str])
"""By the status's kind of problem, what could not be read."""
DELAYS = Topic[list[int]]("delays", list[int])
"""How old its newest measurement was at the last issues."""
SIZES = Topic[KeptSizes]("sizes", KeptSizes)
REPLAYED = Topic[Replayed]("replayed", Replayed)
ROSTER = Topic[Membership]("roster", Membership)
AVAILABILITY = Topic[tuple[Derating, ...]]("availability", tuple[Derating, ...])
"""In place of that in the bundle."""
ROSTER_REVISION = Topic[int]("roster_revision", int)
"""Counts the changes to those two, so that a replica need not read them to see that there is none."""
