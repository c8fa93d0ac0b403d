"""Ausgrid's 300 homes: accuracy against the plants learned from, and a training worker's memory.

PVRAY_DATA=FOLDER python benchmarks/fleets/scaling.py curve runs/scaling
PVRAY_DATA=FOLDER python benchmarks/fleets/scaling.py memory runs/scaling
"""

import argparse
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from runs import all_homes, errors, pair, run_until

from pvray.cluster.launch import connect
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Job
from pvray.models.member import Member, Recipe
from pvray.models.registry import get_family
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.fits import PartFit
from pvray.pipeline.fitting.fleet_sample import PlantShare, joined
from pvray.routing.objective import point_forecast

RECIPES = [Recipe(family=name, settings=get_family(name).spelled_out({})) for name in ("lightgbm", "nbeats")]
TEST_ISSUES = 150


def test_windows(dataset: Dataset) -> Windows:
    """Draw some issue times of every home."""
    random, parts = np.random.default_rng(0), []
    for plant in dataset.plants:
        windows = dataset.test(dataset.timeline(plant))
        parts.append(windows[np.sort(random.permutation(np.flatnonzero(windows.scored().any(axis=1)))[:TEST_ISSUES])])
    rows(every_home := Windows.join(parts))
    return every_home


def curve(dataset: Dataset, counts: list[int], seeds: int) -> None:
    test = test_windows(dataset)
    homes = [own for own in test.by_plant().values() if len(own)]
    print("| Plants learned from | `lightgbm` | `nbeats` | Their mean |\n|--:|---|---|---|")
    for count in counts:
        scores = []
        for seed in range(seeds):
            spec = dataset.spec.model_copy(update={"seed": seed})
            teachers = tuple(np.random.default_rng(seed).permutation(dataset.teachers)[:count].tolist())
            shares = PlantShare.of_all(replace(dataset, spec=spec, teachers=teachers), dataset.test_from, RECIPES, 1)
            windows = joined(piece for share in shares for piece in share.pieces())
            members = [Member(spec, {None: recipe.fit_part(windows, None, spec, Job())}.get) for recipe in RECIPES]
            points = [point_forecast(member.predict(test), spec.levels, "both").point for member in members]
            points.append(np.mean(points, axis=0))
            bare = replace(test, derived={})
            scores.append([np.mean([errors(bare[own], point[own]) for own in homes], axis=0) for point in points])
        print(f"| {count} | {' | '.join(map(pair, np.mean(scores, axis=0)))} |", flush=True)


def workers_peak_gb(dataset: Dataset) -> float:
    """Fit both pooled models on Ray, and watch the resident memory of Ray Train's workers."""
    from pvray.pipeline.fitting.streaming import fit_streamed

    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if "RayTrainWorker" in " ".join(process.cmdline()):
                        peak[0] = max(peak[0], process.memory_info().rss)

    fits = [fit for recipe in RECIPES for fit in PartFit.all_of(recipe, dataset, dataset.test_from)]
    for fit in fits:
        fit.file.remove()
    threading.Thread(target=watch, daemon=True).start()
    fit_streamed(fits, dataset, 1, lambda: None)
    done.set()
    assert all(fit.streamed and fit.result() for fit in fits)
    return peak[0] / 1e9


def memory(dataset: Dataset, out: Path) -> None:
    with connect(None, out / "ray.log"):
        few, every = (workers_peak_gb(replace(dataset, teachers=dataset.teachers[::stride])) for stride in (5, 1))
    print(
        f"A training worker's peak: {few:.2f} GB with 60 homes, {every:.2f} GB with 300, a ratio of {every / few:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["curve", "memory"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--counts", type=int, nargs="+", default=[3, 10, 25, 100, 300])
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    homes = run_until("ingest", all_homes(), options.out / "300")
    if options.what == "curve":
        curve(homes, options.counts, options.seeds)
    else:
        memory(homes, options.out)
