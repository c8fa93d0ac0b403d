"""A trial's rungs. The first is a probe of the newest fold: a share of the epochs, rounds or trees, and of the plants.

Each further rung adds a fold at full effort, the newest first.
"""

import logging
import time
from typing import Any

from threadpoolctl import threadpool_limits

from pvray.evaluation.trials import Trial
from pvray.models.contract import Job
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation

logger = logging.getLogger(__name__)

PROBE_EFFORT = 0.3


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
        changes = _score(trial, validation, Job(1.0 if trial.losses else PROBE_EFFORT, threads, device, check_time))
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
    attach_transforms(validation.windows, [trial.recipe], validation.spec, validation.cache)
    with threadpool_limits(job.threads):
        if not trial.losses:
            return {"losses": (validation.probe(trial.recipe, job),)}
        return validation.climbed(trial, validation.forecast(trial.recipe, validation.folds[-len(trial.losses)], job))
