"""The search stage: one study over all families."""

from collections.abc import Mapping, Sequence

import numpy as np

from pvray.bundle.run_folder import RunFolder
from pvray.data.files.csv_safety import csv_safe
from pvray.errors import UserError
from pvray.evaluation.trials import Trial, best_trials, trial_table
from pvray.experiment import Experiment
from pvray.models.member import Recipe
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.unsearched import power_forecast_members, unsearched_members
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.routing.weights import greedy_weights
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
    rungs = 1 + min(PRESETS[settings.preset].search_folds, len(validation.folds))
    study = Study(
        settings, folder.trials(validation.key), first, fixed_settings(dataset), _EnsembleWeights(validation), rungs
    )
    if study.budget - study.spent > _WORTH_STARTING_SECONDS and study.next_recipe():
        attach_transforms(validation.windows, study.starts, dataset.spec, folder.cache, executor.map)
        study.start_clock()
        executor.search(study, validation, folder, progress)

    trials = study.eligible()
    (folder.root / "trials.csv").write_bytes(csv_safe(trial_table(study.trials.values())).to_csv(index=False).encode())
    progress.trials(trials)
    progress.advance(1, f"{len(study.trials)} trials")
    _winners(study, trials, progress)
    if study.spent < study.budget and study.next_recipe() is None and any(map(study.settled, study.families)):
        progress.say(
            f"The search ended early, after {study.spent:.0f} of {study.budget:.0f} s: no family has found a clearly "
            f"better setting in its last {study.patience} trials. To search on regardless, give --trials."
        )


def members_of(experiment: Experiment, dataset: Dataset, validation: Validation, progress: Progress) -> list[Recipe]:
    """Return each family's winner in the run's search as it stands, and the members that need no search."""
    study = Study(
        experiment.search, dataset.folder.trials(dataset.folder.record().study), fixed=fixed_settings(dataset)
    )
    return [
        *_winners(study, study.eligible(), Progress()),
        *unsearched_members(experiment, dataset, validation, progress),
    ]


def fixed_settings(dataset: Dataset) -> dict[str, str]:
    """With one plant, its own model and the pooled one are the same, and only the latter serves others."""
    return {"scope": "fleet"} if len(dataset.sample) == 1 else {}


def winners_of(folder: RunFolder) -> list[Recipe]:
    """Return the winners of a run's present search."""
    study = folder.record().study
    return [trial.recipe for trial in best_trials(folder.trials(study)).values()] if study else []


def _winners(study: Study, trials: list[Trial], progress: Progress) -> list[Recipe]:
    best = best_trials(trials)
    errors = {trial.recipe.family: trial.error for trial in trials if trial.status == "failed"}
    for family, error in errors.items():
        progress.warn(f"{'A trial of ' if family in best else ''}{family} failed: {error}")
    unscored = [family for family in study.families if family not in best and family not in errors]
    if best:
        if unscored:
            progress.warn(f"The budget left out {', '.join(unscored)}. Run again with a larger one to include them.")
        return [best[family].recipe for family in study.families if family in best]
    if not unscored:
        raise UserError("Every family failed, for the reasons above. Check search.settings, or choose other families.")
    left_out = f", and left out {', '.join(unscored[1:])}" if unscored[1:] else ""
    progress.warn(f"The budget ended before any trial did. Using {unscored[0]} with its default settings{left_out}.")
    return [next(recipe for recipe in study.starts if recipe.family == unscored[0])]


class _EnsembleWeights:
    """Each family's weight in a greedy ensemble of the best trials so far, on the newest fold."""

    def __init__(self, validation: Validation) -> None:
        self._validation = validation
        self._known: dict[tuple[int, ...], dict[str, float]] = {}

    def __call__(self, trials: Sequence[Trial]) -> Mapping[str, float]:
        best = [trial for trial in best_trials(trials).values() if len(trial.losses) > 1]
        if (key := tuple(trial.number for trial in best)) not in self._known:
            self._known[key] = self._weigh([trial.recipe for trial in best])
        return self._known[key]

    def _weigh(self, recipes: list[Recipe]) -> dict[str, float]:
        validation, fold = self._validation, self._validation.folds[-1]
        recipes = [recipe for recipe in recipes if validation.file(recipe, fold).exists()]
        if not recipes:
            return {}
        windows = validation.windows[fold.validation(validation.windows)]
        scored = windows.scored()
        predictions = np.nan_to_num(
            [validation.loss.predictions(validation.recall(recipe, fold))[scored] for recipe in recipes]
        )
        weights = greedy_weights(predictions, windows.truth()[scored], validation.loss, len(recipes))
        return {recipe.family: float(weight) for recipe, weight in zip(recipes, weights, strict=True)}
