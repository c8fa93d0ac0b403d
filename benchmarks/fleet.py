"""The ingest, or a whole `fast` run, of 100 and of 1,000 generated plant-years at 15 minutes.

python benchmarks/fleet.py ingest
python benchmarks/fleet.py run
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter
from watch import watch

from pvray.site import NO_HISTORY_RULES, Site
from pvray.sky import sky

TIME = pd.date_range("2023-01-01", "2024-01-01", freq="15min", tz="UTC", inclusive="left", name="time")


def write_plant(folder: Path, number: int) -> dict[str, object]:
    """Every plant has its own place, size and clouds, so that nothing can be shared between them."""
    random = np.random.default_rng(number)
    plant = {
        "id": f"plant{number:04}",
        "capacity_kw": round(10 ** random.uniform(0.5, 4), 1),
        "latitude": round(random.uniform(36, 55), 3),
        "longitude": round(random.uniform(-5, 20), 3),
        "tilt": int(random.integers(10, 40)),
        "azimuth": int(random.integers(140, 220)),
        "timezone": "Europe/Berlin",
    }
    site = Site(
        **plant,
        effective_kw=None,
        limit_kw=plant["capacity_kw"],
        step=timedelta(minutes=15),
        interval_label="instant",
        rules=NO_HISTORY_RULES,
    )
    solar_geometry = sky(site, int(TIME[0].timestamp()), len(TIME))
    slow, error = lfilter([0.2], [1, -0.98], random.normal(size=(2, len(TIME))))
    clearness = np.clip(0.65 + 0.3 * slow + 0.03 * random.normal(size=len(TIME)), 0.05, 1)
    columns = {
        "power": 0.85 * site.capacity_kw * clearness * solar_geometry.clear_poa / 1000,
        "ghi": np.clip(0.65 + 0.3 * slow + 0.15 * error, 0.05, 1) * solar_geometry.clear_ghi,
        "temp": 10 + solar_geometry.clear_ghi / 80 + 3 * error,
    }
    pd.DataFrame(columns, TIME).round(3).reset_index().to_parquet(folder / f"{site.id}.parquet")
    return plant | {"path": f"{site.id}.parquet"}


def write_experiment(folder: Path, plants: list[dict[str, object]]) -> Path:
    source = {
        "time": "time",
        "power": {"column": "power", "unit": "kW"},
        "forecast": {"ghi": "ghi", "temp_air": "temp"},
    }
    task = {"issue_at": "10:00", "covers": "next_day", "test_from": "2023-11-01"}
    file = folder / f"{len(plants)}.yaml"
    file.write_text(yaml.safe_dump({"plants": plants, "source": source, "task": task, "strict": True}))
    return file


def main(what: str, sizes: list[int], folder: Path) -> None:
    with ProcessPoolExecutor() as pool:
        plants = list(pool.map(partial(write_plant, folder), range(max(sizes))))
    costs, flags = [], ["--preset", "fast"] if what == "run" else []
    for size in sizes:
        out = folder / f"run{size}"
        costs.append(watch(what, write_experiment(folder, plants[:size]), "--out", out, *flags))
        stored = sum(file.stat().st_size for file in out.rglob("*") if file.is_file()) / 1e9
        report = f", a report of {(out / 'report.html').stat().st_size / 1e6:.1f} MB" if what == "run" else ""
        print(f"{size} plant-years: {costs[-1]}, {stored:.1f} GB stored{report}", flush=True)
    small, large = costs[0], costs[-1]
    print(f"Ratios: time {large.seconds / small.seconds:.1f}, driver's memory {large.driver_gb / small.driver_gb:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["ingest", "run"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the plants and the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        main(options.what, options.sizes, folder)
