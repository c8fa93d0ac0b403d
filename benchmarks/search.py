"""The four search methods on one experiment at an equal number of trials, and one CPU against two.

python benchmarks/search.py methods benchmarks/experiments/pvod-day.yaml
python benchmarks/search.py cpus benchmarks/experiments/pvod-day.yaml
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import yaml

import pvray
from pvray.cluster.launch import connect, environment
from pvray.experiment import load_experiment


def methods(experiment: str, folder: Path, trials: int, seeds: int) -> None:
    """Print the validation loss of each method's winner. The test period is not touched."""
    losses: dict[str, dict[int, float]] = {}
    with connect(None, folder / "ray.log"):
        for seed in range(seeds):
            options = {"families": ["lightgbm"], "preset": "fast", "trials": trials, "seed": seed}
            pvray.run(experiment, folder / str(seed), until="ingest", **options)
            for method in ("asha", "bayes", "tpe", "pso"):
                out = shutil.copytree(folder / str(seed), folder / f"{method}-{seed}")
                table = pvray.run(experiment, out, until="tune", search=method, **options).trials()
                losses.setdefault("defaults", {})[seed] = table["score"].iloc[0]
                losses.setdefault(method, {})[seed] = table.query("status == 'completed'")["score"].min()
    table = pd.DataFrame(losses).rename_axis("seed")
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


def cpus(experiment: str, folder: Path, trials: int, seeds: int) -> None:
    """Time the same trials on a cluster that is confined to one CPU, and to two. None is stopped early."""
    content = load_experiment(experiment).model_dump(mode="json", exclude={"source"})
    content["search"] = {"families": ["lightgbm"], "preset": "fast", "trials": trials, "early_stopping": False}
    (folder / "fixed.yaml").write_text(yaml.safe_dump(content))
    available, runs = sorted(os.sched_getaffinity(0)), {}
    for count in (1, 2):
        os.sched_setaffinity(0, available[:count])
        with environment({"RAY_OVERRIDE_RESOURCES": f'{{"CPU": {count}}}'}):
            runs[count] = pvray.run(folder / "fixed.yaml", folder / str(count), until="tune").trials()
    if not runs[1].filter(like="settings.").equals(runs[2].filter(like="settings.")):
        raise SystemExit("The two searches ran different trials.")
    one, two = (runs[count]["ended_at_seconds"].max() for count in (1, 2))
    print(f"{trials} trials: {one:.0f} s on 1 CPU, {two:.0f} s on 2, which is {one / two:.2f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["methods", "cpus"])
    parser.add_argument("experiment")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"methods": methods, "cpus": cpus}[args.what](args.experiment, Path(scratch), args.trials, args.seeds)
