"""Losses relative to the plain mean's, with intervals from resampling the test days."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Prediction

_RESAMPLES = 1000
_BLOCK_DAYS = 3  # days are drawn in runs, since a spell of weather lasts


class TaskScores:
    """Every system of a task is scored on the same resampled days, with all plants of a day together."""

    def __init__(self, windows: Windows, forecasts: Mapping[str, Prediction]) -> None:
        scored = windows.scored()
        window, truth = np.nonzero(scored)[0], windows.truth()[scored]
        day = np.unique(windows.issued_at[window] // DAY, return_inverse=True)[1]
        plant, days = np.unique(windows.plant[window], return_inverse=True)[1], day.max() + 1
        starts = np.random.default_rng(days).integers(days, size=(_RESAMPLES, -(-days // _BLOCK_DAYS), 1))
        drawn = ((starts + np.arange(_BLOCK_DAYS)) % days).reshape(_RESAMPLES, -1)[:, :days]
        counts = np.vstack([np.ones(days), [np.bincount(row, minlength=days) for row in drawn]])

        def sums(values: np.ndarray) -> np.ndarray:
            by_day = np.zeros((days, plant.max() + 1))
            np.add.at(by_day, (day, plant), values)
            return counts @ by_day

        def mean(values: np.ndarray) -> np.ndarray:
            return 100 * sums(values) / np.where((targets := sums(np.ones(len(day)))) > 0, targets, np.nan)

        self.losses: dict[str, np.ndarray] = {}
        """The geometric mean of nMAE and nRMSE: first as it was, and then in each resample."""
        figures = {}
        for name, (point, quantiles) in forecasts.items():
            error = (point[scored] - truth).astype(float)
            nmae, nrmse = np.nanmean(mean(np.abs(error)), axis=1), np.nanmean(np.sqrt(100 * mean(error**2)), axis=1)
            inside = (quantiles[scored][:, 0] <= truth) & (truth <= quantiles[scored][:, -1])
            self.losses[name] = np.sqrt(nmae * nrmse)
            figures[name] = {"nMAE": nmae[0], "nRMSE": nrmse[0], "90% band covers": mean(inside)[0].mean()}
        self.figures = pd.DataFrame(figures).T


def relative_table(scores: Mapping[str, TaskScores], systems: list[str], reference: str) -> pd.DataFrame:
    """Lay out by how many % each system's loss exceeds the reference's, by task and over the tasks that have it."""
    table = {}
    for name in systems:
        logs = {
            task: np.log(own.losses[name] / own.losses[reference]) for task, own in scores.items() if name in own.losses
        }
        if logs:
            logs["geometric mean"] = np.mean(list(logs.values()), axis=0)
            table[name] = {task: _with_interval(100 * np.expm1(values)) for task, values in logs.items()}
    return pd.DataFrame(table).reindex([*scores, "geometric mean"]).fillna("")


def left_out_choices(scores: Mapping[str, TaskScores], ideas: list[str], reference: str) -> pd.DataFrame:
    """For each task, choose the idea that is best on the tasks of other data sets, and show how it did on this one."""
    logs = pd.DataFrame(
        {
            task: {idea: np.log(own.losses[idea][0] / own.losses[reference][0]) for idea in ideas}
            for task, own in scores.items()
        }
    )
    rows = {}
    for task in scores:
        others = [other for other in scores if other.partition("-")[0] != task.partition("-")[0]]
        chosen = logs[others or [task]].mean(axis=1).idxmin()
        rows[task] = {"chosen without it": chosen, "loss": logs.loc[chosen, task]}
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = ["", table["loss"].mean()]
    return table.assign(loss=[f"{100 * np.expm1(value):+.1f}" for value in table["loss"]])


def markdown(table: pd.DataFrame, corner: str) -> str:
    rows = [[corner, *table.columns], ["---"] * (1 + table.shape[1]), *table.itertuples()]
    cells = ([f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def _with_interval(percent: np.ndarray) -> str:
    low, high = np.quantile(percent[1:], [0.05, 0.95])
    return f"{percent[0]:+.1f} ({low:+.1f}, {high:+.1f})"
