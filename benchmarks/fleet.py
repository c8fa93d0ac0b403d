"""Ingest of 100 and of 1,000 generated plant-years at 15 minutes, and a whole `fast` run on the 100.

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

from pvray.site import Site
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
    site = Site(**plant, limit_kw=plant["capacity_kw"], step=timedelta(minutes=15), interval_label="instant")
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


def main(what: str, folder: Path) -> None:
    with ProcessPoolExecutor() as pool:
        plants = list(pool.map(partial(write_plant, folder), range(100 if what == "run" else 1000)))
    if what == "run":
        cost = watch("run", write_experiment(folder, plants), "--out", folder / "run", "--preset", "fast")
        print(f"A fast run on 100 plants: {cost}")
        return
    small, large = (
        watch("ingest", write_experiment(folder, plants[:n]), "--out", folder / f"run{n}") for n in (100, 1000)
    )
    stored = sum(file.stat().st_size for file in (folder / "run1000").rglob("*.parquet")) / 1e9
    print(f"100 plant-years: {small}\n1,000 plant-years: {large}, {stored:.1f} GB stored")
    print(f"Ratios: time {large.seconds / small.seconds:.1f}, driver's memory {large.driver_gb / small.driver_gb:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["ingest", "run"])
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().what, Path(scratch))
