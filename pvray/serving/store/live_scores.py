"""What the ledger's scored forecasts say: live scores, drift, and the record that the router goes by."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY, reach
from pvray.routing.adaptation import MEMORY_SECONDS, Adaptation, learn
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.http.schemas import Score
from pvray.serving.store.database import Database

LIVE_DAYS = 7

_DRIFT_FACTOR, _DRIFT_POINTS, _DRIFT_DAYS = 1.5, 2.0, 5


def recent_errors(database: Database, manifest: Manifest, plant: str, now: int) -> dict[str, float]:
    """Return the router's inputs, as `routing.track_record` defines them, for the members that ran."""
    found = database.rows(
        "SELECT model, sum(absolute) / sum(targets) FROM errors WHERE plant = ? AND issued_at BETWEEN ? AND ? "
        "AND complete_at > ? AND complete_at <= ? GROUP BY model",
        *(plant, now - RECENT_SECONDS - reach(manifest.task), now, now - RECENT_SECONDS, now),
    )
    return {model: round(error, 4) for model, error in found if model != ROUTER}


def adaptation(database: Database, manifest: Manifest, version: str, plant: str, now: int) -> Adaptation | None:
    """Learn from one bundle's own forecasts, since another's misses say little about it."""
    found = database.rows(
        "SELECT ? - complete_at, data FROM tallies WHERE plant = ? AND issued_at BETWEEN ? AND ? "
        "AND complete_at > ? AND complete_at <= ? AND version = ?",
        *(now, plant, now - MEMORY_SECONDS - reach(manifest.task), now, now - MEMORY_SECONDS, now, version),
    )
    if not found:
        return None
    ages, tallies = zip(*found, strict=True)
    return learn(np.frombuffer(b"".join(tallies), "<f4").reshape(len(ages), -1), np.array(ages))


def last_scored(database: Database, plant: str, version: str) -> int | None:
    found = database.rows(
        "SELECT issued_at FROM errors WHERE plant = ? AND version = ? ORDER BY issued_at DESC LIMIT 1", plant, version
    )
    return found[0][0] if found else None


def scores(database: Database, manifest: Manifest, version: str, plant: str, until: int) -> list[Score]:
    """Score one bundle's forecasts of the week up to an issue time, the router's first."""
    found = database.rows(
        "SELECT model, count(DISTINCT issued_at / 86400), sum(targets), sum(absolute), sum(squared), sum(bounded), "
        "sum(covered) FROM errors WHERE plant = ? AND issued_at > ? AND issued_at <= ? AND version = ? "
        "GROUP BY model ORDER BY model != ?, model",
        *(plant, until - LIVE_DAYS * DAY, until, version, ROUTER),
    )
    return [
        Score(
            model=model,
            days=days,
            targets=targets,
            nmae=100 * absolute / targets,
            nrmse=100 * sqrt(squared / targets),
            coverage=100 * covered / bounded if bounded else None,
            reference_nmae=manifest.plants[plant].reference_errors.get(model),
        )
        for model, days, targets, absolute, squared, bounded, covered in found
    ]


def drift(scored: list[Score]) -> Iterator[str]:
    """Warn where the router's error has been well above its error in validation for several days."""
    for score in scored:
        usual = score.reference_nmae
        if score.model != ROUTER or usual is None or score.days < _DRIFT_DAYS:
            continue
        if score.nmae > max(_DRIFT_FACTOR * usual, usual + _DRIFT_POINTS):
            yield (
                f"Drift: the live nMAE of the last {LIVE_DAYS} days is {score.nmae:.1f}%, against {usual:.1f}% in "
                "validation. Check the plant and its weather feed, or train again."
            )
