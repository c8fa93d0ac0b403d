"""How large the run folder of one roof gets: python -m benchmarks.run_folder [--years 1] [--folder KEEP]

It takes the README's `init` and `run --preset fast --refit`, on the 15-minute readings of NREL's system 50 and the
weather of the tests' stand-in for Open-Meteo. That weather is made up, so the scores mean nothing. A trial for each
family takes the place of the time budget, so that a slow machine keeps the same members.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import pvray
from pvray.data.demo_plants import demo_plants
from pvray.pipeline.executors.choice import in_this_process
from tests.weather.standin import StandIn


def write_roof(folder: Path, years: int) -> None:
    """Write `roof.csv` and its experiment."""
    plant = demo_plants()[0]
    table = pd.read_parquet(plant.files()[0])
    time = pd.to_datetime(table["measured_on"]).dt.tz_localize(None)
    readings = pd.DataFrame({"time": time, "power (W)": table["ac_power_2"].round(1)})
    readings[time > time.max() - pd.Timedelta(days=365 * years)].dropna().to_csv(folder / "roof.csv", index=False)
    place = ["--timezone", "America/Denver", "--position", f"{plant.latitude},{plant.longitude}"]
    command = [sys.executable, "-m", "pvray", "init", "roof.csv", *place, "--weather", "open-meteo"]
    subprocess.run(command, cwd=folder, check=True)


def megabytes(place: Path) -> float:
    return sum(file.stat().st_size for file in [place, *place.rglob("*")] if file.is_file()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps the run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, StandIn() as service:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        os.environ.update(PVRAY_OPEN_METEO_URL=service.url, PVRAY_CACHE=str(folder / "weather-cache"))
        if not (folder / "experiment.yaml").exists():
            write_roof(folder, arguments.years)
        with in_this_process():
            pvray.run(folder / "experiment.yaml", folder / "run", preset="fast", trials=3, refit=True)
        run = folder / "run"
        for place in sorted([*run.iterdir(), *(run / "cache").iterdir()]):
            if megabytes(place) >= 0.1:
                print(f"{megabytes(place):7.1f} MB  {place.relative_to(run)}")
        print(f"{megabytes(run):7.1f} MB  in all")
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")  # Linux counts in kB


if __name__ == "__main__":
    main()
