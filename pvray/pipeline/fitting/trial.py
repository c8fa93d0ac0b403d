"""One trial, as a Tune actor that climbs a rung at each step."""

import logging
import time
from typing import Any

import ray
from ray import tune
from threadpoolctl import threadpool_limits

from pvray.cluster.resources import device
from pvray.evaluation.trials import Trial
from pvray.models.contract import Job
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation

logger = logging.getLogger(__name__)

PROBE_EFFORT = 0.3


class OutOfTime(Exception):
    pass


class TrialActor(tune.Trainable):
    """The first rung is a probe of the newest fold: a share of the epochs, rounds or trees, and of the plants.

    Each further rung adds a fold at full effort, the newest first.
    """

    def setup(self, config: dict[str, Any], validation: Validation, rungs: int) -> None:
        self._validation, self._rungs = validation, rungs
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        get_family(new_config["family"])  # importing its library is not part of a trial's cost
        self._deadline = new_config["deadline"]
        self._trial = Trial(
            number=0,
            recipe=Recipe(family=new_config["family"], settings=new_config["settings"]),
            node=ray.get_runtime_context().get_node_id()[:8],
            gpus=tuple(map(str, ray.get_gpu_ids())),
        )
        return True

    def step(self) -> dict[str, Any]:
        # An actor serves many trials and cannot be renamed, but the dashboard lists workers by this title.
        ray._raylet.setproctitle(f"ray::{self.config['name']} rung {len(self._trial.losses) + 1}/{self._rungs}")
        started, cpu_started, trial = time.monotonic(), time.process_time(), self._trial
        changes: dict[str, Any]
        try:
            changes = self._climb(len(trial.losses))
            changes["status"] = "completed" if len(changes["losses"]) == self._rungs else "running"
        except OutOfTime:
            changes = {"status": "out_of_time"}
        except Exception as error:
            logger.exception("A trial of %s failed", trial.recipe.family)
            changes = {"status": "failed", "error": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}
        changes["seconds"] = trial.seconds + time.monotonic() - started
        changes["cpu_seconds"] = trial.cpu_seconds + time.process_time() - cpu_started
        self._trial = trial = trial.model_copy(update=changes)
        result = {"report": trial.model_dump_json(), "done": trial.status != "running"}
        return result | ({"loss": trial.losses[-1], "rung": len(trial.losses)} if "losses" in changes else {})

    def _climb(self, rung: int) -> dict[str, Any]:
        validation, recipe = self._validation, self._trial.recipe
        threads = max(int(self.trial_resources.required_resources.get("CPU", 1)), 1)
        self._check_time(0)
        attach_transforms(validation.windows, [recipe], validation.spec, validation.cache)
        job = Job(1.0 if rung else PROBE_EFFORT, threads, device(), self._check_time)
        with threadpool_limits(threads):
            if not rung:
                return {"losses": (validation.probe(recipe, job),)}
            return validation.climbed(self._trial, validation.forecast(recipe, validation.folds[-rung], job))

    def _check_time(self, done: float) -> None:
        if time.time() > self._deadline:
            raise OutOfTime
