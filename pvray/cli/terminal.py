"""What the terminal shows: a bar per stage, the best trials while searching, and the leaderboard."""

import sys
import time
from collections.abc import Sequence
from typing import Self

import pandas as pd
from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table

from pvray.evaluation.standings import FamilyStanding, standings
from pvray.evaluation.trials import Trial
from pvray.pipeline.progress import Progress
from pvray.report.blocks import counted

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
        self._standings: list[FamilyStanding] = []
        self._told: dict[str, str] = {}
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
        if trials == self._trials:
            return
        self._trials, self._standings = trials, standings(trials)
        for standing in () if self.console.is_terminal else self._standings:
            if standing.loss is not None and self._told.get(standing.family) != (line := _line(standing)):
                self._told[standing.family] = line
                self.say(f"Search: {line} ({self._bars.tasks[-1].fields['note']})")

    def say(self, text: str) -> None:
        self.console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        self.console.print(text, style="yellow", soft_wrap=True)

    def _end_stage(self) -> None:
        if self._task is None:
            return
        self._bars.update(self._task, completed=1)
        self._log(f"done in {self._bars.tasks[-1].elapsed:.0f} s")
        if self._standings:
            final, self._standings = self._standings, []
            self.console.print(standings_table(final))

    def _log(self, state: str) -> None:
        self._logged, task = time.monotonic(), self._bars.tasks[-1]
        if not self.console.is_terminal:
            self.say(", ".join(filter(None, [f"{task.description}: {state}", task.fields["note"]])))

    def _draw(self) -> RenderableType:
        return Group(self._bars, *([standings_table(self._standings)] if self._standings else []))


def _line(standing: FamilyStanding) -> str:
    scored_on = counted(standing.folds, "fold") if standing.folds else "its probe"
    line = f"{standing.family}, {counted(standing.trials, 'trial')}, best loss {standing.loss:.3f} on {scored_on}"
    return f"{line}, {standing.verdict}" if standing.verdict else line


def standings_table(rows: Sequence[FamilyStanding]) -> Table:
    """Families that got no further than a tryout's probe share a line, or the table would not fit a screen."""
    table = _table("family", "trials", "best loss", "folds", "winner", "")
    probed = [row for row in rows if row.is_out and not row.folds]
    for row in rows:
        if row not in probed:
            found = ("", "") if row.loss is None else (f"{row.loss:.3f}", str(row.folds))
            state = "running" if row.is_running else row.verdict
            table.add_row(row.family, str(row.trials), *found, "" if row.is_out else row.winner, state)
    table.caption = "Validation loss, in % of capacity."
    if probed:
        table.caption += f" Only probed: {', '.join(row.family for row in probed)}."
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
        table.add_column(heading, justify="left" if heading in ("family", "winner", "", "model", "kind") else "right")
    return table
