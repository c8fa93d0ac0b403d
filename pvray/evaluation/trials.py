"""The record of a search: what each trial tried, and how it ended."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from pvray.models.member import Recipe
from pvray.routing.evidence import is_better
from pvray.values import Value

TrialStatus = Literal["running", "completed", "stopped", "out_of_time", "failed"]
TrialOrigin = Literal["defaults", "earlier", "tryout", "inputs", "portfolio", "random", "bayes", "tpe", "pso"]

CONFIDENCE = 0.95
LEVEL = 0.003
"""The share of the loss that half the time per forecast is worth."""

_LEAST_SAVING_MS = 1.0  # less is within the noise of the measurement


class Trial(Value):
    number: int
    recipe: Recipe
    origin: TrialOrigin | None = None
    """Where its settings came from. A tryout is the one trial by which a family may earn a place among the members."""
    status: TrialStatus = "running"
    losses: tuple[float, ...] = ()
    """One per rung reached, in % of capacity: a cheap probe, then the mean over one more fold each time."""
    block_losses: tuple[tuple[float | None, ...], ...] = ()
    """For each of those folds, the newest first, the loss in each block of days."""
    forecast_ms: float | None = None
    """The CPU time of one forecast by the last model that it fitted."""
    team_gain: float | None = None
    """For a tryout, by how many % it improves the best team of members at its last rung. None until it is judged."""
    promoted: bool = False
    """Whether a tryout was last judged good enough to go on. After the last rung, that makes it a member."""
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

    @property
    def is_vouched_for(self) -> bool:
        """Whether its settings are known to work, which a probe is too rough to overrule."""
        return self.origin in ("earlier", "defaults", "portfolio")

    @property
    def is_admitted(self) -> bool:
        """Whether it is a tryout that has earned its family a place."""
        return self.promoted and self.status == "completed" and self.team_gain is not None


def best_trials(trials: Iterable[Trial]) -> dict[str, Trial]:
    """Return each family's winner, the best family first.

    A family's first trial holds the title until a later one displaces it. More trials therefore change the winner only
    for one that is clearly better, or as good at half the time per forecast.
    """
    best: dict[str, Trial] = {}
    for trial in sorted(trials, key=lambda trial: trial.number):
        holder = best.get(trial.recipe.family)
        if trial.losses and trial.status != "failed" and (holder is None or displaces(trial, holder)):
            best[trial.recipe.family] = trial
    return dict(sorted(best.items(), key=lambda item: (-len(item[1].losses), item[1].losses[-1])))


def displaces(challenger: Trial, holder: Trial) -> bool:
    """Compare the two on the folds of the holder, which the challenger must have reached too."""
    rungs = len(holder.losses)
    if len(challenger.losses) < rungs:
        return False
    if len(challenger.losses) > rungs and (rungs == 1 or challenger.recipe.same_as(holder.recipe)):
        return True
    if (
        rungs > 1
        and _is_cheaper(challenger, holder)
        and challenger.losses[rungs - 1] <= (1 + LEVEL) * holder.losses[-1]
    ):
        return True
    if not (holder.block_losses and challenger.block_losses):
        return challenger.losses[rungs - 1] < holder.losses[-1]
    return is_better(
        np.array(challenger.block_losses[: rungs - 1], float), np.array(holder.block_losses, float), CONFIDENCE
    )


def _is_cheaper(challenger: Trial, holder: Trial) -> bool:
    if challenger.forecast_ms is None or holder.forecast_ms is None:
        return False
    return challenger.forecast_ms <= min(holder.forecast_ms / 2, holder.forecast_ms - _LEAST_SAVING_MS)


def trial_table(trials: Iterable[Trial]) -> pd.DataFrame:
    """Lay the trials out as `trials.csv`."""
    trials = list(trials)
    contenders = (trial for trial in trials if trial.origin != "tryout" or trial.is_admitted)
    winners = {trial.number for trial in best_trials(contenders).values()}
    if not trials:  # a file without a header cannot be read
        return pd.DataFrame(columns=["trial", "family", "status", "winner", "score"])
    return pd.DataFrame(
        {
            "trial": trial.name,
            "family": trial.recipe.family,
            "origin": trial.origin,
            "status": trial.status,
            "winner": trial.number in winners,
            "score": trial.losses[-1] if trial.losses else None,
            "probe_score": trial.losses[0] if trial.losses else None,
            "folds": max(len(trial.losses) - 1, 0),
            "forecast_ms": trial.forecast_ms,
            "team_gain": trial.team_gain,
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
