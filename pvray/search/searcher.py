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

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        if (trial := self._study.begin()) is None:
            return None if self._study.may_go_on() else Searcher.FINISHED
        self._numbers[trial_id] = trial.number
        deadline = min(time.time() + self._study.budget - self._study.spent, _NEVER)
        return {
            "name": trial.name,
            "number": trial.number,
            "origin": trial.origin,
            "deadline": deadline,
            "family": trial.recipe.family,
            "settings": trial.recipe.settings,
            # A tryout goes on from the rungs that it has climbed.
            "so_far": trial.model_dump_json(include=set(_REPORTED)),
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


_REPORTED = ("status", "losses", "block_losses", "forecast_ms", "seconds", "cpu_seconds", "node", "gpus", "error")


class FamilyHalving(FIFOScheduler):
    """ASHA within each family. Across families it would stop those that are weak alone but help the ensemble.

    A tryout stops after each rung, until the study has compared it with the others.
    """

    def __init__(self, study: Study) -> None:
        super().__init__()
        self._study = study
        # The last rung is where a trial ends anyway; the others are ASHA's milestones 1, 3, 9 and so on.
        self._ladders = {
            name: ASHAScheduler("milestone", "loss", "min", _KEEP_ONE_IN**study.rungs, 1, _KEEP_ONE_IN)
            for name in (*study.families, *study.candidates)
        }
        for trial in study.eligible():
            for rung, loss in enumerate(trial.losses, 1):
                self.lets_climb(trial, rung, loss)

    def lets_climb(self, trial: Trial, rung: int, loss: float) -> bool:
        """Note the trial's loss at a rung, counted from 1, and tell whether it goes on to the next."""
        if trial.origin == "tryout":
            return False
        ladder, known_as = self._ladders[trial.recipe.family], SimpleNamespace(trial_id=trial.name)
        ladder.on_trial_add(None, known_as)
        verdict = ladder.on_trial_result(None, known_as, {"milestone": _KEEP_ONE_IN ** (rung - 1), "loss": loss})
        return verdict == self.CONTINUE or trial.is_vouched_for or not self._study.search.early_stopping

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        goes_on = self.lets_climb(self._study.trials[trial.config["number"]], result["rung"], result["loss"])
        return self.CONTINUE if goes_on else self.STOP
