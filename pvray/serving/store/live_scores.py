"""What the ledger's scored forecasts say: live scores, drift, and the record that the router goes by."""

from collections.abc import Collection, Iterator
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Table, bindparam, func, select

from pvray.bundle.manifest import Manifest
from pvray.evaluation.drift import DRIFT_DAYS, drift_warning
from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY, reach
from pvray.routing.adaptation import MEMORY_SECONDS, Adaptation, learn
from pvray.routing.track_record import RECENT_SECONDS
from pvray.serving.store.database import Database
from pvray.serving.store.schema import errors, tallies


class WeekScore(NamedTuple):
    """One model's last week, in %: errors of the capacity, and coverage of the targets."""

    model: str
    days: int
    targets: int
    nmae: float
    nrmse: float
    coverage: float | None
    reference_nmae: float | None


def _issued_between(table: Table) -> Any:
    return (table.c.plant == bindparam("plant")) & table.c.issued_at.between(bindparam("first"), bindparam("now"))


def _completed_between(table: Table) -> Any:
    return _issued_between(table) & table.c.complete_at.between(bindparam("since"), bindparam("now"))


_RECENT = (
    select(errors.c.model, func.sum(errors.c.absolute), func.sum(errors.c.targets))
    .where(_completed_between(errors))
    .group_by(errors.c.model)
)
_TALLIES = (
    select(tallies.c.complete_at, tallies.c.data)
    .where(_completed_between(tallies), tallies.c.version == bindparam("version"))
    .order_by(tallies.c.issued_at)
)
_LAST_SCORED = (
    select(errors.c.issued_at)
    .where(errors.c.plant == bindparam("plant"), errors.c.version == bindparam("version"))
    .order_by(errors.c.issued_at.desc())
    .limit(1)
)
_SUMS = (
    select(
        errors.c.plant,
        errors.c.model,
        func.count((errors.c.issued_at // DAY).distinct()),
        *(func.sum(errors.c[name]) for name in ("targets", "absolute", "squared", "bounded", "covered")),
    )
    .where(errors.c.plant.in_(bindparam("plants", expanding=True)), errors.c.version == bindparam("version"))
    .where(errors.c.issued_at.between(bindparam("first"), bindparam("now")))
    .group_by(errors.c.plant, errors.c.model)
)


def recent_errors(database: Database, manifest: Manifest, plant: str, now: int) -> dict[str, float]:
    """Return the router's inputs, as `routing.track_record` defines them, for the members that ran."""
    found = database.rows(_RECENT, plant=plant, **_last(RECENT_SECONDS, manifest, now))
    return {model: round(absolute / targets, 4) for model, absolute, targets in found if model != ROUTER}


def adaptation(database: Database, manifest: Manifest, version: str, plant: str, now: int) -> Adaptation | None:
    """Learn from one bundle's own forecasts, since another's misses say little about it."""
    if not (found := database.rows(_TALLIES, plant=plant, version=version, **_last(MEMORY_SECONDS, manifest, now))):
        return None
    complete_at, sums = zip(*found, strict=True)
    return learn(np.frombuffer(b"".join(sums), "<f4").reshape(len(sums), -1), now - np.array(complete_at))


def last_scored(database: Database, plant: str, version: str) -> int | None:
    return database.value(_LAST_SCORED, plant=plant, version=version)


def scores(database: Database, manifest: Manifest, version: str, plant: str, until: int) -> list[WeekScore]:
    """Score one bundle's forecasts of the week up to an issue time, the router's first."""
    return scores_of(database, manifest, version, [plant], until)[plant]


def scores_of(
    database: Database, manifest: Manifest, version: str, plants: Collection[str], until: int
) -> dict[str, list[WeekScore]]:
    found = database.rows(_SUMS, plants=list(plants), version=version, first=until - DRIFT_DAYS * DAY + 1, now=until)
    found = sorted(found, key=lambda row: (row.model != ROUTER, row.model))
    scored: dict[str, list[WeekScore]] = {plant: [] for plant in plants}
    for plant, model, days, targets, absolute, squared, bounded, covered in found:
        score = WeekScore(
            model=model,
            days=days,
            targets=targets,
            nmae=100 * absolute / targets,
            nrmse=100 * sqrt(squared / targets),
            coverage=100 * covered / bounded if bounded else None,
            reference_nmae=manifest.plants[plant].reference_errors.get(model),
        )
        scored[plant].append(score)
    return scored


def drift(scored: list[WeekScore]) -> Iterator[str]:
    """Warn where the router's error has been well above its usual one for several days."""
    for score in scored:
        if score.model == ROUTER and (warning := drift_warning(score.nmae, score.reference_nmae, score.days)):
            yield warning


def _last(seconds: int, manifest: Manifest, now: int) -> dict[str, int]:
    """Bound the forecasts that became complete in the last `seconds`. The issue times let the index find them."""
    return {"first": now - seconds - reach(manifest.task) - 2 * DAY, "since": now - seconds + 1, "now": now}
