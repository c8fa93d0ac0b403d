"""How late a plant's measurements really arrive, against the latency that its models were trained with."""

from collections.abc import Collection
from datetime import timedelta
from statistics import median_low

import numpy as np

from pvray.features.schedule import on_grid
from pvray.serving.service.freshness import stale_measurements
from pvray.serving.store import notes
from pvray.serving.store.database import Database
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, sky
from pvray.values import format_duration

_KEPT, _FEWEST = 12, 5


def note(database: Database, site: Site, issued_at: int, newest: int | None) -> None:
    """Note the age of the newest measurement at an issue that was made on time, within a transaction.

    Night says nothing, since many loggers are silent then, and neither does a feed that has stopped.
    """
    expected = int(on_grid(site, np.array([issued_at - site.seconds_to_arrive]))[0])
    if newest is None or sky(site, expected - site.step_seconds, 2).elevation.min() <= DAYLIGHT_ELEVATION:
        return
    if not stale_measurements(site, newest, issued_at):
        age = max(issued_at - site.seconds_to_complete - newest, 0)
        earlier = notes.DELAYS.read(database, site.id) or []
        notes.DELAYS.write(database, [*earlier, age][-_KEPT:], site.id)


def seen(database: Database, plant: str) -> int | None:
    """Return the usual age in seconds, once there are enough to tell."""
    return seen_of(database, [plant]).get(plant)


def seen_of(database: Database, plants: Collection[str]) -> dict[str, int]:
    noted = notes.DELAYS.read_some(database, plants)
    return {plant: median_low(ages) for plant, ages in noted.items() if len(ages) >= _FEWEST}


def mismatch(site: Site, age: int | None) -> str | None:
    """With the stated latency, the newest measurement is from that to one step more old."""
    if age is None or 0 <= age - site.latency_seconds < site.step_seconds:
        return None
    age -= age % site.step_seconds if age < site.latency_seconds else 0
    found, stated = (format_duration(timedelta(seconds=each)) if each else "no" for each in (age, site.latency_seconds))
    advice = f"Set source.latency to {found}" if age else "Leave source.latency out"
    return f"Measurements arrive with {found} delay, but training assumed {stated} delay. {advice}, and train again."
