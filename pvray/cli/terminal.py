"""What the terminal shows: a bar per stage, the best trials while searching, and the leaderboard."""

import sys
import time
from collections import Counter
from collections.abc import Sequence
from typing import Self

import pandas as pd
from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table

from pvray.evaluation.trials import Trial, best_trials
from pvray.pipeline.progress import Progress

_LOG_EVERY_SECONDS = 30
_COLUMNS = {"nmae": "nMAE", "nrmse": "nRMSE", "skill": "skill", "pinball": "pinball", "picp": "coverage"}


class Terminal(Progress):
    """Where the output is not a terminal, as in a job's log, it prints a line now and then in place of bars."""

    def __init__(self) -> None:
        self.console = Console(file=sys.stdout, markup=False, highlight=False)
        note = TextColumn("{task.fields[note]}", markup=False)
        self._bars = Bars(TextColumn("{task.description:<9}"), BarColumn(30), TimeElapsedColumn(), note)
        self._task: TaskID | None = None
        self._trials: Sequence[Trial] = ()
        self._logged = time.monotonic()
        self._live = Live(
            console=self.console,
            get_renderable=self._draw,
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def __enter__(self) -> Self:
        if self.console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if failure is None:
            self._end_stage()
        self._live.stop()

    def stage(self, name: str) -> None:
        self._end_stage()
        self._task = self._bars.add_task(name, total=1, note="")

    def advance(self, done: float, note: str = "") -> None:
        if self._task is not None:
            self._bars.update(self._task, completed=min(done, 0.999), **({"note": note} if note else {}))  # type: ignore[arg-type]
            if time.monotonic() - self._logged > _LOG_EVERY_SECONDS:
                self._log(f"{done:.0%}")

    def trials(self, trials: Sequence[Trial]) -> None:
        self._trials = trials

    def say(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        self.console.print(text, style="yellow", soft_wrap=True)

    def _end_stage(self) -> None:
        if self._task is None:
            return
        self._bars.update(self._task, completed=1)
        self._log(f"done in {self._bars.tasks[-1].elapsed:.0f} s")
        if self._trials:
            trials, self._trials = self._trials, ()
            self.console.print(trials_table(trials))

    def _log(self, state: str) -> None:
        self._logged, task = time.monotonic(), self._bars.tasks[-1]
        if not self.console.is_terminal:
            self.say(", ".join(filter(None, [f"{task.description}: {state}", task.fields["note"]])))

    def _draw(self) -> RenderableType:
        return Group(self._bars, *([trials_table(self._trials)] if self._trials else []))


def trials_table(trials: Sequence[Trial]) -> Table:
    best, counts = best_trials(trials), Counter(trial.recipe.family for trial in trials)
    running = {trial.recipe.family for trial in trials if trial.status == "running"}
    table = _table("family", "trials", "best trial", "validation loss", "folds", "")
    for family in dict.fromkeys([*best, *counts]):
        trial = best.get(family)
        found = (trial.name, f"{trial.losses[-1]:.3f}", str(len(trial.losses) - 1)) if trial else ("", "", "")
        table.add_row(family, str(counts[family]), *found, "running" if family in running else "")
    return table


def leaderboard_table(board: pd.DataFrame) -> Table:
    table = _table("model", "kind", *_COLUMNS.values())
    perfect = " Made with perfect weather: real forecasts will do worse." if "perfect" in board["weather"][0] else ""
    shown = board[~board["kind"].isin(["policy", "bound"])]
    alike = " Members are adapted as the router is." if "adapted" in board and board["adapted"].any() else ""
    table.caption = f"Test period, daylight only, mean over plants. Errors in % of capacity.{alike}{perfect}"
    for row in shown.to_dict("records"):
        scores = ("" if pd.isna(row[column]) else f"{row[column]:.2f}" for column in _COLUMNS)
        table.add_row(row["model"], row["kind"], *scores, style="bold" if row["kind"] == "router" else None)
    return table


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, caption_justify="left")
    for heading in headings:
        table.add_column(heading, justify="left" if heading in ("family", "best trial", "model", "kind") else "right")
    return table
