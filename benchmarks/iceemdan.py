"""Time our ICEEMDAN against PyEMD's CEEMDAN on the same windows of power, on one core.

python benchmarks/iceemdan.py EXPERIMENT
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from families import split
from PyEMD import CEEMDAN

from pvray.arrays import Floats
from pvray.experiment import load_experiment
from pvray.features.decomposition.iceemdan import NOISE, iceemdan

STEPS, MEMBERS, WINDOWS = 288, 20, 12


def milliseconds(decompose: Callable[[Floats], Floats], signals: Floats, repeats: int) -> tuple[float, float]:
    """Return the CPU time of one window, and its mean number of modes."""
    decompose(signals[0])
    start = time.process_time()
    modes = [len(decompose(signal)) for _ in range(repeats) for signal in signals]
    return 1000 * (time.process_time() - start) / len(modes), float(np.mean(modes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment")
    windows = split(load_experiment(parser.parse_args().experiment)).training
    power = windows[:: len(windows) // (10 * WINDOWS) + 1].past(STEPS)[..., 0].astype(np.float64)
    whole = power[np.isfinite(power).all(axis=1)]
    signals = whole[np.linspace(0, len(whole) - 1, WINDOWS).astype(int)]

    reference = milliseconds(CEEMDAN(trials=MEMBERS, epsilon=NOISE, parallel=False, seed=0), signals, 1)
    ours = milliseconds(lambda signal: iceemdan(signal, MEMBERS), signals, 50)
    print(f"{WINDOWS} windows of {STEPS} steps, {MEMBERS} noise members")
    for name, (each, modes) in {"PyEMD CEEMDAN": reference, "pvray ICEEMDAN": ours}.items():
        print(f"{name:16}{each:8.2f} ms a window, {modes:.1f} modes")
    print(f"{reference[0] / ours[0]:.0f} times as fast")


if __name__ == "__main__":
    main()
