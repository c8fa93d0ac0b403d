"""The same trials on one CPU and on two.

python benchmarks/search.py benchmarks/experiments/pvod-day.yaml
"""

import argparse
import os
import tempfile
from pathlib import Path

import yaml

import pvray
from pvray.cluster.launch import environment
from pvray.experiment import load_experiment


def cpus(experiment: str, folder: Path, trials: int) -> None:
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
    parser.add_argument("experiment")
    parser.add_argument("--trials", type=int, default=20)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        cpus(args.experiment, Path(scratch), args.trials)
