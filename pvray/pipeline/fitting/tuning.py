"""Running a study's trials on Ray Tune."""

from functools import partial
from typing import Any

import numpy as np
from ray import tune
from ray.tune.logger import JsonLoggerCallback, TBXLoggerCallback

from pvray.bundle.run_folder import RunFolder
from pvray.cluster.launch import environment
from pvray.cluster.resources import granted, total
from pvray.pipeline.fitting.trial import TrialActor
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress, show_study
from pvray.search.searcher import FamilyHalving, StudySearcher
from pvray.search.study import Study

_GRACE = 1.1  # trials end themselves on time; Tune ends those that have not by then


def run_tune(study: Study, validation: Validation, folder: RunFolder, progress: Progress) -> None:
    needs = {family: granted(family) for family in (*study.families, *study.candidates)}
    actor = tune.with_resources(
        tune.with_parameters(TrialActor, validation=validation, rungs=study.rungs),
        lambda config: {"cpu": needs[config["family"]].cpus, "gpu": needs[config["family"]].gpus},
    )
    filesystem, path = folder.study(validation.key).resolve()
    keep = partial(folder.keep_trial, validation.key)  # Tune stores it, so it must not hold the validation's arrays
    tuner = tune.Tuner(
        actor,
        tune_config=tune.TuneConfig(
            search_alg=StudySearcher(study, keep),
            scheduler=FamilyHalving(study),
            num_samples=-1,
            reuse_actors=True,
            time_budget_s=_GRACE * study.budget - study.spent if np.isfinite(study.budget) else None,
            trial_name_creator=lambda trial: trial.config["name"],
            trial_dirname_creator=partial(_folder_name, study),
        ),
        run_config=tune.RunConfig(
            name=f"tune-{len(study.trials):06}",
            storage_path=path,
            storage_filesystem=filesystem,
            verbose=0,
            callbacks=[_Watch(study, progress), TBXLoggerCallback(), JsonLoggerCallback()],
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            failure_config=tune.FailureConfig(max_failures=1),
        ),
    )
    # Waiting trials are what makes an autoscaler add nodes, but each is proposed without the newest results.
    waiting = str(total("CPU") // 8 + 1)
    with environment({"TUNE_MAX_PENDING_TRIALS_PG": waiting, "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1"}):
        tuner.fit()
    for trial in list(study.trials.values()):
        if trial.status == "running":
            keep(study.update(trial.number, status="out_of_time"))


def _folder_name(study: Study, trial: Any) -> str:
    """To Tune, each rung of a tryout is a trial."""
    ours = study.trials[trial.config["number"]]
    return f"{ours.name}-rung-{len(ours.losses) + 1}" if ours.losses else ours.name


class _Watch(tune.Callback):
    def __init__(self, study: Study, progress: Progress) -> None:
        self._study, self._progress = study, progress

    def on_step_end(self, *args: Any, **info: Any) -> None:
        show_study(self._study, self._progress)

    def __reduce__(self) -> tuple[Any, ...]:
        """Tune stores its callbacks, and a terminal cannot be stored."""
        return tune.Callback, ()
