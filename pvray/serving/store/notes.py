"""Small facts that every replica must know: the retention, how each plant's feeds are, and the last retraining."""

from collections.abc import Mapping
from typing import Any, Literal

from sqlalchemy import bindparam, select

from pvray.serving.store.database import Database
from pvray.serving.store.schema import notes

Topic = Literal["retention", "retraining", "outbox", "issued", "weather_at", "troubles", "delays", "sizes", "replayed"]

_RUN = ""
_ALL = select(notes.c.plant, notes.c.value).where(notes.c.topic == bindparam("topic"))
_ONE = select(notes.c.value).where(notes.c.topic == bindparam("topic"), notes.c.plant == bindparam("plant"))


def read(database: Database, topic: Topic, plant: str = _RUN) -> Any:
    """Return what is noted of a plant or else of the whole run, or None."""
    return database.value(_ONE, topic=topic, plant=plant)


def write(database: Database, topic: Topic, value: object, plant: str = _RUN) -> None:
    write_plants(database, topic, {plant: value})


def read_plants(database: Database, topic: Topic) -> dict[str, Any]:
    return {row.plant: row.value for row in database.rows(_ALL, topic=topic)}


def write_plants(database: Database, topic: Topic, values: Mapping[str, object]) -> None:
    database.put(notes, [{"topic": topic, "plant": plant, "value": value} for plant, value in values.items()])
