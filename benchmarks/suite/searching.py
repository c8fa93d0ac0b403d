"""The product's search, one trial after another in this process, on kept forecasts."""

from types import SimpleNamespace

from kept import Kept

from pvray.evaluation.trials import Trial, best_trials
from pvray.experiment.learning import Search
from pvray.models.contract import Job
from pvray.models.member import Recipe
from pvray.pipeline.fitting.rungs import PROBE_EFFORT
from pvray.search.presets import PRESETS
from pvray.search.searcher import FamilyHalving
from pvray.search.study import Study


def searched(kept: Kept, draws: int, families: tuple[str, ...] | None = None) -> tuple[list[Recipe], list[Trial]]:
    """Return the winners and the trials of the defaults, the portfolio, and this many more."""
    validation, search = kept.validation, Search(families=families)
    rungs = 1 + PRESETS[search.preset].search_folds
    count = len(Study(search).starts) + draws
    study = Study(search.model_copy(update={"trials": count}), fixed=kept.fixed, rungs=rungs)
    halving = FamilyHalving(study, rungs)
    while trial := study.begin():
        seen = SimpleNamespace(trial_id=trial.name, config=trial.recipe.model_dump())
        halving.on_trial_add(None, seen)
        # Only the draws can be stopped, so without any the probes would decide nothing.
        trial = study.update(
            trial.number, losses=(validation.probe(trial.recipe, Job(PROBE_EFFORT)) if draws else 0.0,)
        )
        while len(trial.losses) < rungs:
            if (
                halving.on_trial_result(None, seen, {"rung": len(trial.losses), "loss": trial.losses[-1]})
                == halving.STOP
            ):
                break
            forecast = kept.fold(trial.recipe, validation.folds[-len(trial.losses)])
            trial = study.update(trial.number, **validation.climbed(trial, forecast))
        study.update(trial.number, status="completed" if len(trial.losses) == rungs else "stopped")
    best = best_trials(trials := study.eligible())
    return [best[family].recipe for family in study.families], trials


def other_uses(trials: list[Trial]) -> dict[str, list[Recipe]]:
    """Make members of a search's trials in other ways than by asking for evidence."""
    completed = [trial for trial in trials if trial.status == "completed"]
    families = [
        [t for t in completed if t.recipe.family == name] for name in dict.fromkeys(t.recipe.family for t in completed)
    ]
    return {
        "the lowest validation loss wins": [min(own, key=lambda trial: trial.losses[-1]).recipe for own in families],
        "every trial is a member": [trial.recipe.model_copy(update={"label": trial.name}) for trial in completed],
    }
