"""The promotion gate: whether a bundle is fit to replace the one in service, judged on what the store has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.errors import UserError
from pvray.features.schedule import DAY, issue_times
from pvray.features.timeline import span_needed
from pvray.features.windows import Windows
from pvray.forecasting.request import Request, windows_of
from pvray.models.contract import Prediction
from pvray.routing.objective import Loss
from pvray.routing.replay import Replay
from pvray.serving.store.database import Database
from pvray.serving.store.neighbours import stored_neighbours
from pvray.serving.store.observations import grid, newest
from pvray.serving.store.source import stored
from pvray.sources.merge import known_at

COMPARED_DAYS = 14
FEWEST_TARGETS = 24

_TIMING = {"every", "horizon", "issue_at", "covers"}
_TIE = 1e-6


class PairedForecasts(NamedTuple):
    """Of both bundles on the same targets, per unit of capacity."""

    issued_at: Ints
    """[target]"""
    truth: Floats
    current: Floats
    """[target, value], what the objective judges."""
    candidate: Floats


def compare(database: Database, current: Bundle, candidate: Bundle) -> str:
    """Replay the last stored days with both bundles, each forecast with the weather that was out at its time.

    Return the figures, or raise a `UserError` with the objection.
    """
    if breaks := list(_breaking_changes(current.manifest, candidate.manifest)):
        raise UserError(f"{candidate.version} would break requests that work now: {'; '.join(breaks[:5])}.")
    loss = Loss(objective := current.manifest.router.minimise, current.manifest.spec.levels)
    outcomes = list(filter(None, (_replay(database, current, candidate, p, loss) for p in current.manifest.plants)))
    if sum(len(outcome.truth) for outcome in outcomes) < FEWEST_TARGETS:
        raise UserError(
            f"The store has fewer than {FEWEST_TARGETS} measured daylight targets with weather to compare the bundles "
            "on. Post recent history and weather to /v1/observations."
        )
    outcome = PairedForecasts(*map(np.concatenate, zip(*outcomes, strict=True)))
    unseen = outcome.issued_at >= max(bundle.manifest.trained_until.timestamp() for bundle in (current, candidate))
    caveat = ""
    if unseen.sum() >= FEWEST_TARGETS:
        outcome = PairedForecasts._make(values[unseen] for values in outcome)
    else:
        caveat = " A bundle has trained on these days, which flatters it."
    old, new = loss(outcome.truth, outcome.current), loss(outcome.truth, outcome.candidate)
    measure = {"both": "the geometric mean of nMAE and nRMSE", "mae": "nMAE", "rmse": "nRMSE"}.get(objective, objective)
    figures = f"On {len(outcome.truth)} recent targets, {measure} is {new:.2f}% against {old:.2f}%.{caveat}"
    if new > old + _TIE:
        raise UserError(f"{candidate.version} is worse. {figures}")
    return figures


def _breaking_changes(old: Manifest, new: Manifest) -> Iterator[str]:
    if old.task.model_dump(include=_TIMING) != new.task.model_dump(include=_TIMING):
        yield "its task has other issue times or targets"
    if levels := sorted(set(old.task.quantiles) - set(new.task.quantiles)):
        yield f"it lacks the quantiles {levels}"
    for kind, table in (("observed", "history"), ("forecast", "weather")):
        for column in sorted(set(getattr(old.spec.layout, kind)) - set(getattr(new.spec.layout, kind))):
            yield f"it does not know {table}.{column}"
    for name, plant in old.plants.items():
        if name not in new.plants:
            yield f"it lacks the plant {name}"
        elif (grid(site := new.plants[name].site), site.timezone) != (grid(plant.site), plant.site.timezone):
            yield f"{name} has another grid or time zone"


def _replay(database: Database, current: Bundle, candidate: Bundle, plant: str, loss: Loss) -> PairedForecasts | None:
    site = current.manifest.plants[plant].site
    if (last := newest(database, site)) is None:
        return None
    now = last + site.seconds_to_arrive
    issued_at = issue_times(current.manifest.task, site, now - COMPARED_DAYS * DAY, now)
    if not len(issued_at):
        return None
    old, new = (_stored_windows(database, bundle, plant, issued_at, now) for bundle in (current, candidate))
    # Without weather both would fall back to persistence, and tie.
    scored = old.scored() & ~old.lacks_weather()
    if not len(due := np.flatnonzero(scored.any(axis=1))):
        return None
    levels, scored = current.manifest.spec.levels, scored[due]
    scale = np.float32(new.sites[0].capacity_kw / site.capacity_kw)
    before, after = _routed(current, old[due], levels), _routed(candidate, new[due], levels)

    def predictions(prediction: Prediction) -> Floats:
        by_quantiles = current.manifest.router.minimise == "pinball"
        return (loss.predictions(prediction) if by_quantiles else prediction.point[..., None])[scored]

    times = np.broadcast_to(issued_at[due, None], scored.shape)[scored]
    return PairedForecasts(times, old.truth()[due][scored], predictions(before), predictions(after) * scale)


def _stored_windows(database: Database, bundle: Bundle, plant: str, issued_at: Ints, now: int) -> Windows:
    manifest, site = bundle.manifest, bundle.manifest.plants[plant].site
    span = span_needed(site, manifest.task, manifest.cleaning, int(issued_at[0]), int(issued_at[-1]))
    known = known_at(now, stored(database, site, span), site, span, manifest.spec.layout)
    neighbours = stored_neighbours(database, manifest).around(site, now, int(issued_at[0]))
    return windows_of(manifest, Request(site, now, known.measured, known.weather, neighbours=neighbours), issued_at)


def _routed(bundle: Bundle, windows: Windows, levels: tuple[float, ...]) -> Prediction:
    """Forecast without adaptation, which the candidate has had no time for."""
    return Replay(bundle.ensemble, windows).route(levels).prediction
