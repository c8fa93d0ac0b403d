"""Do FSST, ICEEMDAN and the Fourier operator help once nothing leaks? Score each model with and without.

python benchmarks/ablations.py EXPERIMENT [--seeds 3]
"""

import argparse

import numpy as np
from families import measure, split

from pvray.experiment import load_experiment

VARIANTS: list[tuple[str, str, object]] = [
    ("fsst-lstm", "fsst", "univariate"),
    ("fsst-lstm", "fsst", "multivariate"),
    ("fsst-lstm", "fsst", "none"),
    ("icial", "iceemdan", True),
    ("icial", "iceemdan", False),
    ("icial", "convolution", False),
    ("icial", "attention", False),
    ("fno-bilstm-nam", "fno", True),
    ("fno-bilstm-nam", "fno", False),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--families", help="by default, all three")
    arguments = parser.parse_args()
    data = split(load_experiment(arguments.experiment))

    print("| Family | Setting | nMAE | nRMSE | nRMSE of each seed |\n|---|---|--:|--:|---|")
    for family, setting, value in VARIANTS:
        if arguments.families and family not in arguments.families.split(","):
            continue
        results = [measure(data, family, {setting: value}, seed) for seed in range(arguments.seeds)]
        nmae, nrmse = np.mean([(result.nmae, result.nrmse) for result in results], axis=0)
        each = ", ".join(f"{result.nrmse:.2f}" for result in results)
        print(f"| `{family}` | `{setting}: {str(value).lower()}` | {nmae:.2f} | {nrmse:.2f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
