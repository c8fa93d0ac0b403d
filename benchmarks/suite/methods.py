"""Each search method against random search, for one family on one task, with the same CPU time.

python benchmarks/suite/methods.py runs/suite oibc [--family lightgbm] [--seconds 30] [--seeds 5] [--chart FILE.svg]

Prints by how many % the best validation loss so far lies under the defaults'. The test period is not touched.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from kept import Kept
from scoring import markdown
from tasks import TASKS, ingest_all

from pvray.evaluation.trials import Trial
from pvray.experiment.learning import Search
from pvray.pipeline.fitting.rungs import climbed
from pvray.pipeline.stages.tune import study_of
from pvray.search.searcher import FamilyHalving
from pvray.storage import Location

METHODS = {
    "random": {"method": "asha", "early_stopping": False},
    **{name: {"method": name} for name in ("asha", "bayes", "tpe", "pso")},
}
_SHARES = (0.25, 0.5, 0.75, 1)


class Climber:
    """A rung that an earlier search has climbed is recalled, and charged what it took then."""

    def __init__(self, kept: Kept, scratch: str) -> None:
        self._kept, self._validation = kept, replace(kept.validation, cache=Location.of(scratch))
        self._known: dict[tuple[str, int], Trial] = {}

    def search(self, settings: Search, seconds: float) -> list[Trial]:
        study = study_of(settings, self._kept.dataset, self._validation, [])
        halving = FamilyHalving(study)
        while sum(trial.cpu_seconds for trial in study.eligible()) < seconds and (trial := study.begin()):
            while trial.status == "running":
                trial = self._climbed(trial, study.rungs)
                if trial.status == "running" and not halving.lets_climb(trial, len(trial.losses), trial.losses[-1]):
                    trial = trial.model_copy(update={"status": "stopped"})
            study.trials[trial.number] = trial
        return study.eligible()

    def _climbed(self, trial: Trial, rungs: int) -> Trial:
        if (key := (trial.recipe.model_dump_json(), len(trial.losses))) not in self._known:
            self._known[key] = climbed(trial, self._validation, rungs, np.inf, 1, "cpu")
        return self._known[key].model_copy(update={"number": trial.number, "origin": trial.origin})


def curve(trials: list[Trial], times: np.ndarray) -> np.ndarray:
    """Return the gain in % of the best trial that had climbed every rung by each time."""
    ended = np.cumsum([trial.cpu_seconds for trial in trials])
    losses = np.array([trial.losses[-1] if trial.status == "completed" else np.inf for trial in trials])
    return np.array([100 * (1 - losses[ended <= time].min(initial=losses[0]) / losses[0]) for time in times])


def draw(curves: dict[str, np.ndarray], times: np.ndarray, file: Path) -> None:
    from matplotlib import pyplot

    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    for name, gains in curves.items():
        look = {"color": "black", "linestyle": "--"} if name == "random" else {}
        axes.plot(times, gains.mean(axis=0), label=name, **look)
    axes.set(xlabel="CPU seconds of trials", ylabel="validation loss under the defaults', %")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(file, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--family", default="lightgbm")
    parser.add_argument("--fixed", type=json.loads, default={}, help="settings that are not searched, as JSON")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--chart", type=Path)
    arguments = parser.parse_args()
    ingest_all([arguments.task], arguments.out)
    common = {"families": (arguments.family,), "settings": {arguments.family: arguments.fixed}, "trials": 10_000}
    times, curves, rows = np.linspace(0, arguments.seconds, 61), {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        climber = Climber(Kept(arguments.task, arguments.out), scratch)
        for name, method in METHODS.items():
            seeds = range(arguments.seeds)
            searches = [climber.search(Search(**common, **method, seed=seed), arguments.seconds) for seed in seeds]
            curves[name] = gains = np.array([curve(trials, times) for trials in searches])
            rows[name] = {f"{share * times[-1]:g} s": f"{gains[:, int(share * 60)].mean():.2f}" for share in _SHARES}
            rows[name]["Range at the end"] = f"{gains[:, -1].min():.2f} to {gains[:, -1].max():.2f}"
            rows[name]["Trials"] = f"{np.mean([len(trials) for trials in searches]):.0f}"
            print(name, rows[name], flush=True)
    print(markdown(pd.DataFrame(rows).T, "Method"))
    if arguments.chart:
        draw(curves, times, arguments.chart)


if __name__ == "__main__":
    main()
