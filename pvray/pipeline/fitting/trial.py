"""One trial, as a Tune actor that climbs a rung at each step."""

import logging
import time
from typing import Any

import numpy as np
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
_PROBE_PLANTS = 5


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
        self._fold_losses: list[float] = []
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
            losses = (*trial.losses, self._climb(len(trial.losses)))
            changes = {"losses": losses, "status": "completed" if len(losses) == self._rungs else "running"}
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

    def _climb(self, rung: int) -> float:
        validation, recipe = self._validation, self._trial.recipe
        threads = max(int(self.trial_resources.required_resources.get("CPU", 1)), 1)
        self._check_time(0)
        windows, fold = validation.windows, validation.folds[-max(rung, 1)]
        attach_transforms(windows, [recipe], validation.spec, validation.cache)
        job = Job(1.0 if rung else PROBE_EFFORT, threads, device(), self._check_time)
        with threadpool_limits(threads):
            if rung:
                forecast = validation.forecast(recipe, fold, job)
            else:
                plants = np.unique(windows.plant[fold.validation(windows)])
                if len(plants) > _PROBE_PLANTS:
                    windows = windows[np.isin(windows.plant, plants[: job.scaled(len(plants), _PROBE_PLANTS)])]
                forecast = validation.fit_and_forecast(recipe, fold, job, windows)
        loss = validation.score(forecast, windows[fold.validation(windows)])
        if not rung:
            return loss
        self._fold_losses.append(loss)
        return float(np.mean(self._fold_losses))

    def _check_time(self, done: float) -> None:
        if time.time() > self._deadline:
            raise OutOfTime
