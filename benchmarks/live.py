"""The live service on a simulated clock, with made-up plants whose meter and weather files keep growing.

python benchmarks/live.py year     # one plant: time per issue, memory and the store's size, month by month
python benchmarks/live.py fleet    # one issue for 100 and for 1,000 plants

Forecasts are hourly and cover 48 hours in quarter-hours. The service runs in this process, and times are CPU time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml
from scipy.signal import lfilter

from pvray.bundle.store import Bundle, write_bundle
from pvray.serving.config import ServerSettings
from pvray.serving.runs import ServedRuns
from pvray.serving.service.days import day_of
from pvray.serving.store import notes
from pvray.serving.telemetry import Meter
from pvray.site import NO_HISTORY_RULES, Site
from pvray.sky import sky
from pvray.storage import Location

START = pd.Timestamp("2023-05-01T08:00Z")
HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
PLANT = {"id": "roof", "capacity_kw": 10.0, "latitude": 48.0, "longitude": 11.0, "tilt": 30, "azimuth": 180}
ROOF = Site(
    effective_kw=None,
    **PLANT,
    timezone="Europe/Berlin",
    limit_kw=10.0,
    step=timedelta(minutes=15),
    interval_label="instant",
    rules=NO_HISTORY_RULES,
)


class Logger:
    """Appends to a plant's two files: the power until now, and the weather until 54 hours from now."""

    def __init__(self, folder: Path, site: Site, first: pd.Timestamp, last: pd.Timestamp, seed: int) -> None:
        stamps = pd.date_range(first, last + 3 * DAY, freq=site.step, name="time")
        clear, random = sky(site, int(first.timestamp()), len(stamps)), np.random.default_rng(seed)
        slow, error = lfilter([0.2], [1, -0.98], random.normal(size=(2, len(stamps))))
        power = 0.85 * site.capacity_kw * np.clip(0.65 + 0.3 * slow, 0.05, 1) * clear.clear_poa / 1000
        weather = {"ghi": np.clip(0.65 + 0.3 * slow + 0.15 * error, 0.05, 1) * clear.clear_ghi, "temp": 10 + 3 * error}
        self._unwritten = {
            (folder / f"{site.id}.csv", 0 * HOUR): pd.DataFrame({"power": power}, stamps).round(3),
            (folder / f"{site.id}-weather.csv", 54 * HOUR): pd.DataFrame(weather, stamps).round(1),
        }

    def write_until(self, now: pd.Timestamp) -> None:
        for (file, ahead), table in self._unwritten.items():
            (new := table[: now + ahead]).to_csv(file, mode="a", header=not file.exists())
            self._unwritten[file, ahead] = table.iloc[len(new) :]


class Service:
    def __init__(self, run: Path, store: str | None) -> None:
        self.now, self.state = START, run / "serving"
        settings = ServerSettings(runs=(str(run),), live=True, outbox=str(run / "out"), store=store, member_timeout=600)
        self._runs = ServedRuns(settings, settings.run_paths(), Meter(), {}, lambda: self.now.timestamp())

    def issue(self, now: pd.Timestamp, loggers: list[Logger]) -> float:
        """Return the seconds that it took."""
        for logger in loggers:
            logger.write_until(now)
        self.now, start = now, time.process_time()
        for schedule in self._runs.schedules.values():
            schedule.tick()
        return time.process_time() - start

    def page(self) -> float:
        """Return the seconds for what the operator's page asks: the status, and today's total."""
        (service,), start = self._runs.services.values(), time.process_time()
        self._runs.status(None, None)
        day_of(service, service.bundle, list(service.bundle.manifest.plants), None)
        return time.process_time() - start

    def is_caught_up(self) -> bool:
        """Whether every plant's history has been taken in."""
        (service,) = self._runs.services.values()
        return len(notes.REPLAYED.read_all(service.database)) == len(service.bundle.manifest.plants)

    def close(self) -> None:
        for plant in self._runs.status(None, None).plants:
            if plant.forecast_at != self.now or {problem.kind for problem in plant.problems} - {"drift", "latency"}:
                raise SystemExit(f"The service is not in order: {plant}")
        self._runs.close()


def train(folder: Path) -> Logger:
    logger = Logger(folder, ROOF, START - 60 * DAY, START + 365 * DAY, 0)
    logger.write_until(START)
    source = {"time": "time", "interval_label": "instant", "power": {"column": "power", "unit": "kW"}}
    weather = {"path": "roof-weather.csv", "time": "time", "forecast": {"ghi": "ghi", "temp_air": "temp"}}
    experiment = {
        "plants": [PLANT | {"path": "roof.csv", "timezone": ROOF.timezone}],
        "source": source | {"weather": [weather | {"interval_label": "instant"}]},
        "task": {"every": "1h", "horizon": "48h", "test_from": (START - 3 * DAY).isoformat()},
        "search": {"preset": "fast", "families": ["lightgbm"], "trials": 1},
        "training": {"folds": 2},
    }
    experiment["search"]["settings"] = {"lightgbm": {"scope": "fleet", "rounds": 100}}
    (folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))
    command = [sys.executable, "-m", "pvray", "train", folder / "experiment.yaml", "--out", folder / "run"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return logger


def year(folder: Path) -> None:
    """The files grow every three hours."""
    logger, seconds = train(folder), []
    print("Day     Mean issue   Memory    Store")
    with closing(Service(folder / "run", None)) as service:
        for hour in range(1, 365 * 24 + 1):
            seconds.append(service.issue(START + hour * HOUR, [logger] if hour % 3 == 1 else []))
            if hour % 730 == 0:
                stored = sum(file.stat().st_size for file in service.state.glob("store.sqlite*")) / 1e6
                memory, mean = psutil.Process().memory_info().rss / 1e6, 1000 * np.mean(seconds[-730:])
                print(f"{hour // 24:3} {mean:11.0f} ms {memory:5.0f} MB {stored:5.1f} MB", flush=True)


def fleet(folder: Path, sizes: list[int], store: str | None) -> None:
    """The roof's bundle is given plants that each have their own place, clouds and files."""
    train(folder)
    bundle, seconds = Bundle.open(folder / "run"), []
    roof = bundle.manifest.plants["roof"]
    for size in sizes:
        (files := folder / f"files{size}").mkdir()
        plants, loggers = {"roof": roof}, []
        for number in range(1, size):
            latitude, longitude = np.random.default_rng(number).uniform((40, 0), (55, 20)).tolist()
            own = {"id": (name := f"plant{number}"), "latitude": latitude, "longitude": longitude}
            described = roof.described.relocated(lambda path: str(files / Path(path).name.replace("roof", name)))
            site = roof.site.model_copy(update=own)
            plants[name] = roof.model_copy(update={"site": site, "described": described.model_copy(update=own)})
            loggers.append(Logger(files, site, START - 15 * DAY, START, number))
        manifest = bundle.manifest.model_copy(update={"plants": plants, "trained_until": START.to_pydatetime()})
        write_bundle(Location.of(run := folder / f"fleet{size}"), manifest, bundle.blobs)
        with closing(Service(run, store)) as service:
            first = service.issue(START, loggers)
            while not service.is_caught_up():
                first += service.issue(service.now + pd.Timedelta("1s"), [])
            seconds.append(service.issue(START + HOUR, loggers))
            page, again = service.page(), service.page()
        print(f"{size} plants: {first:.0f} s for the start, and then {seconds[-1]:.1f} s an issue", flush=True)
        print(f"  The page takes {page:.1f} s after an issue, and then {again:.1f} s", flush=True)
    print(f"Ratio: {seconds[-1] / seconds[0]:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["year", "fleet"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--store", help="an empty PostgreSQL database for the fleet, in place of SQLite")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        year(Path(scratch)) if options.what == "year" else fleet(Path(scratch), options.sizes, options.store)
