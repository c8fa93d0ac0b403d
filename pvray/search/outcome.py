"""What a user is told when a search ends: what it found, what the budget cut, and what the method could not do."""

from collections.abc import Iterable, Iterator

from pvray.evaluation.trials import Trial, best_trials
from pvray.search.optimisers import RANDOM_START
from pvray.search.study import Study
from pvray.search.tryouts import LEAST_GAIN, awaits_verdict, is_due


def findings(study: Study) -> Iterator[str]:
    tryouts = study.tryouts()
    if admitted := [f"{t.recipe.family} ({t.team_gain:.1f}%)" for t in tryouts if t.is_admitted]:
        yield f"Of {len(tryouts)} further families, these improve the team and join it: {', '.join(admitted)}."
    elif tryouts and not _undecided(study):
        yield (
            f"None of {len(tryouts)} further families improved the team by {LEAST_GAIN}% in the time that it may take "
            "to fit. To use one regardless, name it in --families."
        )
    if not study.search.trials and study.spent < study.budget and study.next_trial() is None:
        yield (
            f"The search ended early, after {study.spent:.0f} of {study.budget:.0f} s: more trials are unlikely to "
            "find clearly better settings. To search on regardless, give --trials."
        )


def shortfalls(study: Study) -> Iterator[str]:
    trials = study.eligible()
    scored, failed = best_trials(trials), {trial.recipe.family for trial in trials if trial.status == "failed"}
    cuts = []
    if untried := [name for name in study.families if name not in scored and name not in failed]:
        cuts.append(f"Fitted without a trial: {', '.join(untried)}.")
    searchable = [name for name in study.members if name in scored and study.has_settings(name)]
    counts = {name: len(_ended(trials, name)) for name in searchable}
    if unsearched := [name for name, count in counts.items() if count < 2]:
        cuts.append(f"Fitted with the first settings tried: {', '.join(unsearched)}.")
    if unprobed := [name for name in study.candidates if name not in scored and name not in failed]:
        cuts.append(f"Not probed: {', '.join(unprobed)}.")
    if undecided := _undecided(study):
        cuts.append(f"Probed, but not tried to the end: {', '.join(undecided)}.")
    if cuts:
        flag = "--trials" if study.search.trials else "--budget"
        yield f"The budget cut the search short. {' '.join(cuts)} To go on, run again with a larger {flag}."

    method = study.search.method
    steered = {trial.recipe.family for trial in trials if trial.origin == method and trial.losses}
    if method != "asha" and (unsteered := [name for name in searchable if name not in steered]):
        yield (
            f"{method} proposed no trial for {', '.join(unsteered)}: it needs {RANDOM_START} finished trials of a "
            "family to go by. Give it a larger budget, or fewer --families."
        )


def _undecided(study: Study) -> list[str]:
    waiting = (trial for trial in study.tryouts() if awaits_verdict(trial) or is_due(trial, study.rungs))
    return [trial.recipe.family for trial in waiting if trial.losses]


def _ended(trials: Iterable[Trial], family: str) -> list[Trial]:
    return [trial for trial in trials if trial.recipe.family == family and trial.losses]
