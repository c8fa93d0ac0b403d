"""How the bundle in service has done of late."""

from datetime import UTC, datetime

from pvray.bundle.store import Bundle
from pvray.evaluation.metrics import interval
from pvray.serving.messages.schemas import LiveScores, Score
from pvray.serving.store import live_scores
from pvray.serving.store.database import Database
from pvray.serving.telemetry import Meter


def last_week(database: Database, run: str, bundle: Bundle, plant: str) -> LiveScores:
    """Score the last week of forecasts that have measurements."""
    until = live_scores.last_scored(database, plant, bundle.version)
    scores = live_scores.scores(database, bundle.manifest, bundle.version, plant, until) if until else []
    return LiveScores(
        plant=plant,
        run=run,
        version=bundle.version,
        until=datetime.fromtimestamp(until, UTC) if until else None,
        interval=interval(bundle.manifest.task.quantiles),
        scores=[Score(**score._asdict()) for score in scores],
        warnings=list(live_scores.drift(scores)),
    )


def report(meter: Meter, scored: LiveScores) -> None:
    labels = {"run": scored.run, "plant": scored.plant}
    meter.report("drift", len(scored.warnings), **labels)
    for score in scored.scores:
        meter.report("live_nmae", score.nmae, model=score.model, **labels)
        if score.coverage is not None:
            meter.report("live_coverage", score.coverage, model=score.model, **labels)
