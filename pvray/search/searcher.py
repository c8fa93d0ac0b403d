"""A study as Ray Tune sees it: a searcher, and ASHA within each family."""

import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pydantic import TypeAdapter
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler
from ray.tune.search import Searcher

from pvray.evaluation.trials import Trial
from pvray.models.member import Recipe
from pvray.search.study import Study

_KEEP_ONE_IN = 3
_NEVER = 1e12  # TensorBoard complains of an infinite number
_TRIALS = TypeAdapter(list[Trial])


class StudySearcher(Searcher):
    """Proposes trials by any method, and tells `ended` of each as it ends."""

    def __init__(self, study: Study, ended: Callable[[Trial], None] = lambda trial: None) -> None:
        super().__init__(metric="loss", mode="min")
        self._study, self._ended = study, ended
        self._numbers: dict[str, int] = {}

    def suggest(self, trial_id: str) -> dict[str, Any] | str:
        if (trial := self._study.begin()) is None:
            return Searcher.FINISHED
        self._numbers[trial_id] = trial.number
        deadline = min(time.time() + self._study.budget - self._study.spent, _NEVER)
        return {
            "name": trial.name,
            "deadline": deadline,
            "family": trial.recipe.family,
            "settings": trial.recipe.settings,
        }

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        # Tune flattens a result, so the trial's own report travels as one string.
        report = Trial.model_validate_json(result["report"])
        self._study.update(self._numbers[trial_id], **{name: getattr(report, name) for name in _REPORTED})

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if result and "report" in result:
            self.on_trial_result(trial_id, result)
        trial = self._study.trials[self._numbers.pop(trial_id)]
        if error:
            trial = self._study.update(trial.number, status="failed", error="its worker died, or ran out of memory")
        elif trial.status == "running":
            trial = self._study.update(trial.number, status="stopped" if result else "out_of_time")
        self._ended(trial)

    def save(self, checkpoint_path: str) -> None:
        ended = [trial for trial in self._study.trials.values() if trial.status != "running"]
        Path(checkpoint_path).write_bytes(_TRIALS.dump_json(ended))

    def restore(self, checkpoint_path: str) -> None:
        self._study.trials = {
            trial.number: trial for trial in _TRIALS.validate_json(Path(checkpoint_path).read_bytes())
        }


_REPORTED = ("status", "losses", "block_losses", "seconds", "cpu_seconds", "node", "gpus", "error")


class FamilyHalving(FIFOScheduler):
    """ASHA within each family. Across families it would stop those that are weak alone but help the ensemble."""

    def __init__(self, study: Study, rungs: int) -> None:
        super().__init__()
        self._exempt = study.starts  # a probe is too rough to overrule what is known to work
        # The last rung is where a trial ends anyway; the others are ASHA's milestones 1, 3, 9 and so on.
        self._ladders = {
            name: ASHAScheduler("milestone", "loss", "min", _KEEP_ONE_IN**rungs, 1, _KEEP_ONE_IN)
            for name in study.families
        }
        for trial in study.eligible():
            past, ladder = SimpleNamespace(trial_id=trial.name), self._ladders[trial.recipe.family]
            ladder.on_trial_add(None, past)
            for rung, loss in enumerate(trial.losses):
                ladder.on_trial_result(None, past, {"milestone": _KEEP_ONE_IN**rung, "loss": loss})

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self._ladders[trial.config["family"]].on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        rung = {"milestone": _KEEP_ONE_IN ** (result["rung"] - 1), "loss": result["loss"]}
        verdict = self._ladders[trial.config["family"]].on_trial_result(tune_controller, trial, rung)
        recipe = Recipe(family=trial.config["family"], settings=trial.config["settings"])
        return self.CONTINUE if recipe in self._exempt else verdict
