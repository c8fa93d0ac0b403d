"""A trial's rungs. The first is a probe. Each further one adds a fold at full effort, the newest first."""

import logging
import time
from typing import Any

from threadpoolctl import threadpool_limits

from pvray.evaluation.trials import Trial
from pvray.models.contract import Job
from pvray.pipeline.fitting.probes import probe
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation
from pvray.search.tryouts import probe_effort

logger = logging.getLogger(__name__)


class OutOfTime(Exception):
    pass


def climbed(trial: Trial, validation: Validation, rungs: int, deadline: float, threads: int, device: str) -> Trial:
    """Return the trial after its next rung, or with the reason why it ended."""

    def check_time(done: float) -> None:
        if time.time() > deadline:
            raise OutOfTime

    started, cpu_started = time.monotonic(), time.process_time()
    changes: dict[str, Any]
    try:
        check_time(0)
        effort = 1.0 if trial.losses else probe_effort(trial)
        changes = _score(trial, validation, Job(effort, threads, device, check_time))
        changes["status"] = "completed" if len(changes["losses"]) == rungs else "running"
    except OutOfTime:
        changes = {"status": "out_of_time"}
    except Exception as error:
        logger.exception("A trial of %s failed", trial.recipe.family)
        changes = {"status": "failed", "error": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}
    changes["seconds"] = trial.seconds + time.monotonic() - started
    changes["cpu_seconds"] = trial.cpu_seconds + time.process_time() - cpu_started
    return trial.model_copy(update=changes)


def _score(trial: Trial, validation: Validation, job: Job) -> dict[str, Any]:
    if trial.losses or trial.origin != "tryout":  # a tryout's probe needs them for few windows, and may be its last
        attach_transforms(validation.windows, [trial.recipe], validation.spec, validation.cache)
    with threadpool_limits(job.threads):
        if not trial.losses:
            return probe(trial, validation, job)
        folds = validation.folds[-len(trial.losses) :]
        changes = validation.climbed(trial, validation.forecast(trial.recipe, folds[0], job))
    return changes | {"forecast_ms": validation.milliseconds(trial.recipe, folds[:1])}
