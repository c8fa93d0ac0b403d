"""The record of a search: what each trial tried, and how it ended."""

from collections.abc import Iterable
from typing import Literal

import pandas as pd

from pvray.models.member import Recipe
from pvray.values import Value

Status = Literal["running", "completed", "stopped", "out_of_time", "failed"]


class Trial(Value):
    number: int
    recipe: Recipe
    status: Status = "running"
    losses: tuple[float, ...] = ()
    """One per rung reached, in % of capacity: a cheap probe, then the mean over one more fold each time."""
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    """Spent fitting and scoring."""
    ended_at: float = 0.0
    """Seconds into the search."""
    node: str = ""
    gpus: tuple[str, ...] = ()
    error: str = ""

    @property
    def name(self) -> str:
        return f"{self.recipe.family}-{self.number:03}"


def best_trials(trials: Iterable[Trial]) -> dict[str, Trial]:
    """Return each family's best trial among those that got furthest, the best family first."""
    best: dict[str, Trial] = {}
    scored = (trial for trial in trials if trial.losses and trial.status != "failed")
    for trial in sorted(scored, key=lambda trial: (-len(trial.losses), trial.losses[-1], trial.number)):
        best.setdefault(trial.recipe.family, trial)
    return best


def trial_table(trials: Iterable[Trial]) -> pd.DataFrame:
    """Lay the trials out as `trials.csv`."""
    return pd.DataFrame(
        {
            "trial": trial.name,
            "family": trial.recipe.family,
            "status": trial.status,
            "score": trial.losses[-1] if trial.losses else None,
            "probe_score": trial.losses[0] if trial.losses else None,
            "folds": max(len(trial.losses) - 1, 0),
            "seconds": round(trial.seconds, 2),
            "cpu_seconds": round(trial.cpu_seconds, 2),
            "ended_at_seconds": round(trial.ended_at, 1),
            "node": trial.node,
            "gpus": " ".join(trial.gpus),
            "error": trial.error,
            **{f"settings.{name}": "none" if value is None else value for name, value in trial.recipe.settings.items()},
        }
        for trial in trials
    )
