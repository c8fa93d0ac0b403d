"""The search stage: one study over all families."""

from collections.abc import Sequence

import numpy as np

from pvray.bundle.run_folder import RunFolder
from pvray.data.files.csv_safety import csv_safe
from pvray.errors import UserError
from pvray.evaluation.trials import Trial, best_trials, trial_table
from pvray.experiment import Experiment
from pvray.experiment.learning import Search
from pvray.features.schedule import DAY
from pvray.models.member import Recipe
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.fitting.teamwork import ValidatedTeamwork
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.unsearched import power_forecast_members, unsearched_members
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.search.idle import idle_for
from pvray.search.outcome import findings, shortfalls
from pvray.search.presets import PRESETS
from pvray.search.study import Study

_WORTH_STARTING_SECONDS = 1.0


def search(
    experiment: Experiment,
    dataset: Dataset,
    validation: Validation,
    first: Sequence[Recipe],
    executor: Executor,
    progress: Progress,
) -> None:
    """Spend what is left of the budget."""
    folder, settings = dataset.folder, experiment.search
    list(power_forecast_members(dataset.spec.layout))  # a name that is taken should not cost a search
    study = study_of(settings, dataset, validation, folder.trials(validation.key), first)
    if study.budget - study.spent > _WORTH_STARTING_SECONDS and study.next_trial():
        starts = [start.recipe for start in study.starts]
        attach_transforms(validation.windows, starts, dataset.spec, folder.cache, executor.map)
        study.start_clock()
        executor.search(study, validation, folder, progress)
    study.close()
    stored = folder.trials(validation.key)
    for tryout in study.tryouts():
        if tryout not in stored:  # it was judged after it had ended
            folder.keep_trial(validation.key, tryout)

    (folder.root / "trials.csv").write_bytes(csv_safe(trial_table(study.trials.values())).to_csv(index=False).encode())
    progress.advance(1, f"{len(study.trials)} trials")
    progress.trials(study.eligible())
    _winners(study, progress)
    for finding in findings(study):
        progress.say(finding)
    for shortfall in shortfalls(study):
        progress.warn(shortfall)


def study_of(
    settings: Search, dataset: Dataset, validation: Validation, finished: Sequence[Trial], first: Sequence[Recipe] = ()
) -> Study:
    rungs = 1 + min(PRESETS[settings.preset].search_folds, len(validation.folds))
    idle = idle_for(dataset.spec.layout, float(np.ptp(validation.windows.issued_at)) / DAY)
    return Study(settings, finished, first, fixed_settings(dataset), ValidatedTeamwork(validation), rungs, idle)


def members_of(experiment: Experiment, dataset: Dataset, validation: Validation, progress: Progress) -> list[Recipe]:
    """Return each family's winner in the run's search as it stands, and the members that need no search."""
    record = dataset.folder.record()
    study = Study(experiment.search, dataset.folder.trials(record.study), record.starts, fixed_settings(dataset))
    return [
        *_winners(study, Progress()),
        *unsearched_members(experiment, dataset, validation, progress),
    ]


def fixed_settings(dataset: Dataset) -> dict[str, str]:
    """With one plant, its own model and the pooled one are the same, and only the latter serves others."""
    return {"scope": "fleet"} if len(dataset.sample) == 1 else {}


def winners_of(folder: RunFolder) -> list[Recipe]:
    """Return the winners of a run's present search."""
    study = folder.record().study
    return [trial.recipe for trial in best_trials(folder.trials(study)).values()] if study else []


def _winners(study: Study, progress: Progress) -> list[Recipe]:
    """A family that got no score is fitted with its first settings, unless that is because it failed."""
    trials = study.eligible()
    best = {family: trial.recipe for family, trial in best_trials(trials).items()}
    errors = {trial.recipe.family: trial.error for trial in trials if trial.status == "failed"}
    for family, error in errors.items():
        progress.warn(f"{'A trial of ' if family in best else ''}{family} failed: {error}")
    for recipe, _ in study.starts:
        if recipe.family not in errors:
            best.setdefault(recipe.family, recipe)
    if not (winners := [best[family] for family in study.members if family in best]):
        raise UserError("Every family failed, for the reasons above. Check search.settings, or choose other families.")
    return winners
