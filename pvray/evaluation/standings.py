"""Where each family stands in a search, for those who watch it."""

from collections.abc import Sequence
from typing import NamedTuple

from pvray.evaluation.trials import Trial, best_trials


class FamilyStanding(NamedTuple):
    family: str
    trials: int
    """How many have a loss or have ended."""
    loss: float | None
    """The lowest so far on `folds`, in % of capacity. With no folds it is that of a probe."""
    folds: int
    winner: str
    """The number of the trial that would become the member."""
    verdict: str
    """Of a family's tryout."""
    is_running: bool
    is_out: bool


def standings(trials: Sequence[Trial]) -> list[FamilyStanding]:
    """The best family comes first."""
    winners, rows = best_trials(trials), []
    for family in dict.fromkeys([*winners, *(trial.recipe.family for trial in trials)]):
        own = [trial for trial in trials if trial.recipe.family == family]
        rungs = len(winners[family].losses) if family in winners else 0
        losses = [t.losses[rungs - 1] for t in own if t.status != "failed" and len(t.losses) >= rungs > 0]
        tryout = next((trial for trial in own if trial.origin == "tryout"), None)
        rows.append(
            FamilyStanding(
                family=family,
                trials=sum(bool(trial.losses) or trial.status != "running" for trial in own),
                loss=min(losses, default=None),
                folds=max(rungs - 1, 0),
                winner=f"{winners[family].number:03}" if family in winners else "",
                verdict=_verdict(tryout) if tryout else "",
                is_running=any(trial.status == "running" for trial in own),
                is_out=tryout is not None and tryout.status != "running" and not tryout.promoted,
            )
        )
    return rows


def _verdict(tryout: Trial) -> str:
    if tryout.team_gain is None:
        return "tryout"
    if len(tryout.losses) == 1:
        return "goes on" if tryout.promoted else "out"
    outcome = "joins" if tryout.is_admitted else "goes on" if tryout.promoted else "out"
    return f"{outcome}, team {tryout.team_gain:+.1f}%"
