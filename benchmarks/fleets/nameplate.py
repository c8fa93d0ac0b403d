"""How a plant's error in kW changes when its stated capacity is doubled or halved.

PVRAY_DATA=FOLDER python benchmarks/fleets/nameplate.py runs/nameplate [--plant station02] [--families ...]
"""

import argparse
from pathlib import Path

import numpy as np
from runs import errors, experiment_of, pair, routed, trained

from pvray.experiment import Experiment
from pvray.experiment.learning import Training
from pvray.search.presets import PRESETS


def errors_in_kw(experiment: Experiment, plant: str, factor: float, out: Path) -> dict[str, np.ndarray]:
    plants = tuple(
        each.model_copy(update={"capacity_kw": factor * each.capacity_kw}) if each.id == plant else each
        for each in experiment.plants
    )
    bundle, dataset = trained(experiment.model_copy(update={"plants": plants}), out / f"times-{factor:g}")
    windows, ensemble = dataset.test(dataset.timeline(plant)), bundle.ensemble
    points = {"router": routed(bundle, windows).point}
    for name in bundle.router.plan.members:
        points[name] = ensemble.alone(ensemble.members[name].predict(windows), windows, (0.5,)).point
    return {name: errors(windows, point) * windows.sites[0].capacity_kw / 100 for name, point in points.items()}


def main(out: Path, task: str, plant: str, families: list[str]) -> None:
    experiment = experiment_of(task, families, neighbours=False)
    quick = {"search": experiment.search.model_copy(update={"preset": "fast"}), "training": Training(folds=2)}
    experiment = experiment.model_copy(update=quick)
    stated, doubled, halved = (errors_in_kw(experiment, plant, factor, out) for factor in (1, 2, 0.5))
    print("| Model | MAE / RMSE in kW | Doubled | Halved |\n|---|---|---|---|")
    for name, kw in stated.items():
        changes = (pair(other[name] / kw - 1, "+.2%") for other in (doubled, halved))
        print(f"| {name} | {pair(kw, '.0f')} | {' | '.join(changes)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--task", default="pvod-day")
    parser.add_argument("--plant", default="station02")
    parser.add_argument("--families", nargs="+", default=list(PRESETS["balanced"].families))
    main(**vars(parser.parse_args()))
