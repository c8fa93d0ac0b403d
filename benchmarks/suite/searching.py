"""The product's search, one trial after another in this process. Trials are kept, so a second call makes none."""

from kept import Kept

from pvray.evaluation.trials import Trial, best_trials
from pvray.experiment.learning import Search
from pvray.models.member import Recipe
from pvray.pipeline.executors.in_process import InProcess
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.tune import search, study_of
from pvray.search.portfolio import portfolio


def searched(kept: Kept, settings: Search) -> tuple[list[Recipe], list[Trial]]:
    """Return the members that the search comes to, and its trials."""
    dataset, validation = kept.dataset, kept.validation
    search(kept.experiment.model_copy(update={"search": settings}), dataset, validation, [], InProcess(), Progress())
    study = study_of(settings, dataset, validation, dataset.folder.trials(validation.key))
    best = best_trials(trials := study.eligible())
    return [best[name].recipe if name in best else kept.recipe(name) for name in study.members], trials


def searched_alone(kept: Kept, family: str, draws: int) -> tuple[list[Recipe], list[Trial]]:
    """Search one family: its defaults, its portfolio, and this many more trials."""
    trials = kept.dataset.folder.trials(kept.validation.key)
    others = sum(trial.recipe.family != family for trial in trials)  # the folder's trials share one count
    return searched(kept, Search(families=(family,), trials=others + 1 + len(portfolio([family])) + draws))


def other_uses(trials: list[Trial]) -> dict[str, list[Recipe]]:
    """Make members of a search's trials in other ways than by asking for evidence."""
    completed = [trial for trial in trials if trial.status == "completed" and trial.origin != "tryout"]
    families = [
        [t for t in completed if t.recipe.family == name] for name in dict.fromkeys(t.recipe.family for t in completed)
    ]
    return {
        "the lowest validation loss wins": [min(own, key=lambda trial: trial.losses[-1]).recipe for own in families],
        "every trial is a member": [trial.recipe.model_copy(update={"label": trial.name}) for trial in completed],
    }
