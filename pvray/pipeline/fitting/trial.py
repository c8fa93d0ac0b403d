"""One trial, as a Tune actor that climbs a rung at each step."""

import json
from typing import Any

import ray
from ray import tune

from pvray.cluster.resources import device
from pvray.evaluation.trials import Trial
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.pipeline.fitting.rungs import climbed
from pvray.pipeline.fitting.validation import Validation


class TrialActor(tune.Trainable):
    def setup(self, config: dict[str, Any], validation: Validation, rungs: int) -> None:
        self._validation, self._rungs = validation, rungs
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        get_family(new_config["family"])  # importing its library is not part of a trial's cost
        self._deadline = new_config["deadline"]
        place = {"node": ray.get_runtime_context().get_node_id()[:8], "gpus": tuple(map(str, ray.get_gpu_ids()))}
        self._trial = Trial(
            number=new_config["number"],
            origin=new_config["origin"],
            recipe=Recipe(family=new_config["family"], settings=new_config["settings"]),
            **json.loads(new_config["so_far"]) | place,
        )
        return True

    def step(self) -> dict[str, Any]:
        # An actor serves many trials and cannot be renamed, but the dashboard lists workers by this title.
        before = len(self._trial.losses)
        ray._raylet.setproctitle(f"ray::{self._trial.name} {self._trial.origin}, rung {before + 1}/{self._rungs}")
        threads = max(int(self.trial_resources.required_resources.get("CPU", 1)), 1)
        self._trial = trial = climbed(self._trial, self._validation, self._rungs, self._deadline, threads, device())
        result = {"report": trial.model_dump_json(), "done": trial.status != "running"}
        return result | ({"loss": trial.losses[-1], "rung": len(trial.losses)} if len(trial.losses) > before else {})
