"""What the neighbours gain, and what is left of it when they are silent or faulty.

PVRAY_DATA=FOLDER python benchmarks/fleets/neighbours.py runs/neighbours [--task ausgrid] [--families lightgbm nbeats]
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from runs import errors, experiment_of, pair, routed, trained

from pvray.features.neighbours.clearness import Clearness
from pvray.features.neighbours.surroundings import surroundings
from pvray.features.timeline import Readings
from pvray.pipeline.dataset import Dataset

FAULTY_SHARE = 0.25


def with_faults(dataset: Dataset, plant: str) -> Clearness:
    """On a quarter of its days a meter is dead, stuck, ten times too high, held down, or has lost half its strings."""
    timeline = dataset.timeline(plant)
    site, power = timeline.site, timeline.columns["measured.power_kw"]
    day = (timeline.time + round(240 * site.longitude)) // 86400
    day -= day[0]
    random = np.random.default_rng(list(plant.encode()))
    faults = [0 * power, 0 * power + 0.3 * site.unit_kw, 10 * power, np.minimum(power, 0.2 * site.unit_kw), power / 2]
    kind = np.where(random.random(day[-1] + 1) < FAULTY_SHARE, random.integers(len(faults), size=day[-1] + 1), -1)
    broken = np.select([kind[day] == at for at in range(len(faults))], faults, power)
    return Clearness.of(site, Readings(timeline.time, {"power_kw": broken}), (timeline.start, int(timeline.time[-1])))


def main(out: Path, task: str, families: list[str], seed: int) -> None:
    alone, alone_data = trained(experiment_of(task, families, seed, neighbours=False), out / "false")
    bundle, dataset = trained(experiment_of(task, families, seed), out / "auto")
    print(f"auto {'uses' if dataset.spec.layout.neighbours else 'does without'} the neighbours")
    faulty = cache(lambda plant: with_faults(dataset, plant))

    scores: dict[str, list[np.ndarray]] = {"false": [], "auto": [], "all silent": [], "a quarter faulty": []}
    for plant in dataset.plants:
        timeline = dataset.timeline(plant)
        windows = alone_data.test(timeline)
        scores["false"].append(errors(windows, routed(alone, windows).point))
        windows = dataset.test(timeline)
        troubled = [faulty(neighbour.site.id) for neighbour in dataset.neighbours(plant)]
        cases = {
            "auto": replace(windows, derived={}),
            "all silent": windows.with_surroundings(surroundings(timeline.site, [], windows.issued_at)),
            "a quarter faulty": windows.with_surroundings(surroundings(timeline.site, troubled, windows.issued_at)),
        }
        for name, case in cases.items():
            scores[name].append(errors(case, routed(bundle, case).point))

    reference = np.array(scores["false"])
    print("| Neighbours | nMAE / nRMSE | Against `false` | The worst plant |\n|---|---|---|---|")
    for name, by_plant in scores.items():
        mean, worst = np.mean(by_plant, axis=0), (by_plant / reference).max(axis=0)
        change = mean / reference.mean(axis=0) - 1
        print(f"| {name} | {pair(mean)} | {pair(change, '+.1%')} | {pair(worst - 1, '+.1%')} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--task", default="ausgrid")
    parser.add_argument("--families", nargs="+", default=["lightgbm", "nbeats"])
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
