"""Whole runs of an experiment: scores, time, memory, and how well the search used its CPUs.

python benchmarks/accuracy.py benchmarks/experiments/pvod-day.yaml runs/day --seeds 0 1 2
"""

import argparse
import os
from pathlib import Path

import pandas as pd
from watch import watch

from pvray.evaluation.significance import p_values_against


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("out", type=Path, help="gets a run folder per seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args, flags = parser.parse_known_args()

    boards = {}
    for seed in args.seeds:
        run = args.out / f"seed-{seed}"
        if not (run / "report.html").exists():
            print(f"Seed {seed}: {watch('run', args.experiment, '--out', run, '--seed', seed, *flags)}")
        trials = pd.read_csv(run / "trials.csv")
        seconds = trials["ended_at_seconds"].max()
        held, used = trials[["seconds", "cpu_seconds"]].sum() / (seconds * len(os.sched_getaffinity(0)))
        print(f"Seed {seed}: {len(trials)} trials in {seconds:.0f} s")
        print(f"Fitting and scoring took {held:.0%} of the CPUs' time by the clock, and {used:.0%} in CPU seconds")
        boards[seed] = pd.read_csv(run / "leaderboard.csv", index_col="model")

    scores = pd.concat(boards, names=["seed"])[["nmae", "nrmse", "pinball", "picp"]]
    means = scores.groupby("model").mean().sort_values("nrmse")
    if len(boards) > 1:
        means["p_value_across_seeds"] = p_values_against(scores["nrmse"].unstack("model"), "router")
    print(means.round(3).to_string())


if __name__ == "__main__":
    main()
