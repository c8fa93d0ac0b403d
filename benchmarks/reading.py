"""Time the reading of one plain plant-year, in this checkout and in others.

python benchmarks/reading.py [CHECKOUT...]

Each checkout reads in a process of its own, and they take turns, since a shared machine's speed drifts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

TURNS = 41
READER = """
import sys, time
from pvray.data.load import read_power
from pvray.experiment.plants import Plant
source = {"power": "power (kW)", "observed": {"ghi": "ghi", "temp_air": "temp_air", "wind_speed": "wind_speed"}}
for line in sys.stdin:
    plant = Plant.model_validate({"id": "roof", "path": line.strip(), "timezone": "Europe/Berlin", "source": source})
    start = time.process_time()
    read_power(plant)
    print(time.process_time() - start, flush=True)
"""


def files() -> Iterator[tuple[str, bytes]]:
    time = pd.date_range("2023-01-01", periods=365 * 96, freq="15min", tz="Europe/Berlin", name="time")
    random = np.random.default_rng(0)
    ghi = 900 * np.sin(np.pi * (time.hour + time.minute / 60 - 6) / 12).to_numpy().clip(0) * random.random(len(time))
    weather = {"ghi": ghi, "temp_air": random.normal(12, 5, len(time)), "wind_speed": 9 * random.random(len(time))}
    table = pd.DataFrame({"power (kW)": ghi / 100, **weather}, time).round(2)
    yield "Parquet", table.to_parquet()
    yield "CSV with ISO stamps", table.to_csv().encode()
    local = table.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    yield "CSV with day-first local stamps and decimal commas", local.encode()


def reader(checkout: Path) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", READER], cwd=checkout, env=os.environ | {"PYTHONPATH": "."}, **pipes)


def seconds(process: subprocess.Popen[str], file: Path) -> float:
    print(file, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", type=Path)
    others = parser.parse_args().checkouts
    readers = [reader(checkout) for checkout in (Path(__file__).parents[1], *others)]
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, content) in enumerate(files()):
            turns = []
            for turn in range(TURNS):
                file = Path(folder, f"{number}-{turn}")  # a new name, or it would come from the cache
                file.write_bytes(content)
                turns.append([seconds(process, file) for process in readers])
            own, *theirs = np.median(turns, axis=0)
            ratios = (f", {own / each:.2f} times that of {other}" for other, each in zip(others, theirs, strict=True))
            print(f"{name}: {own:.3f} s{''.join(ratios)}")
    for process in readers:
        process.communicate()


if __name__ == "__main__":
    main()
