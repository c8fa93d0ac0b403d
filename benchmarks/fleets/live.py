"""The CPU time per plant of one live issue with neighbours, for 60 of Ausgrid's homes and for all 300.

PVRAY_DATA=FOLDER python benchmarks/fleets/live.py runs/neighbours/auto runs/scaling

It serves the models that `neighbours.py` trained. The homes' last ten days are posted, and so is each new hour.
"""

import argparse
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from runs import all_homes, run_until

from pvray.bundle.store import Bundle, write_bundle
from pvray.features.neighbours.choice import FleetMap
from pvray.features.schedule import DAY
from pvray.pipeline.dataset import Dataset
from pvray.serving.config import ServerSettings
from pvray.serving.runs import ServedRuns
from pvray.serving.store import notes
from pvray.serving.telemetry import Meter
from pvray.sources.contract import NOTHING
from pvray.sources.training import from_timeline
from pvray.storage import Location

START = int(datetime(2013, 4, 10, tzinfo=UTC).timestamp())  # 10:00 in Sydney
ISSUES = 3


def write_fleet(trained: Bundle, dataset: Dataset, homes: list[str], run: Path) -> None:
    """Give the trained bundle these homes, each with its neighbours among them and with no files."""
    template = next(iter(trained.manifest.plants.values()))
    fleet_map, plants = FleetMap([dataset.plants[home].site for home in homes]), {}
    for home in homes:
        site, sizes = dataset.plants[home].site, dataset.plants[home].sizes
        described = template.described.model_copy(update={"id": home, "path": None})
        own = {"site": site, "described": described, "sizes": sizes, "neighbours": fleet_map.neighbours_of(site)}
        plants[home] = template.model_copy(update=own)
    changes = {"plants": plants, "trained_until": datetime.fromtimestamp(START, UTC)}
    write_bundle(Location.of(run), trained.manifest.model_copy(update=changes), trained.blobs)


def milliseconds_per_plant(run: Path, dataset: Dataset, homes: list[str]) -> float:
    now, seconds = [START], []
    settings = ServerSettings(runs=(str(run),), live=True, member_timeout=600)
    runs = ServedRuns(settings, settings.run_paths(), Meter(), {}, lambda: now[0])
    (service,), (schedule,) = runs.services.values(), runs.schedules.values()
    measured = {home: from_timeline(dataset.timeline(home)).measured for home in homes}
    for issue in range(ISSUES + 1):
        now[0] = START + 3600 * issue
        since = now[0] - (3600 if issue else 10 * DAY)
        for home, readings in measured.items():
            new = readings.where((readings.time > since) & (readings.time <= now[0]))
            service.observe(service.bundle, home, new, NOTHING)
        started = time.process_time()
        schedule.tick()
        seconds.append(time.process_time() - started)
        while len(notes.REPLAYED.read_all(service.database)) < len(homes):
            now[0] += 1
            schedule.tick()
    assert notes.ISSUED.read_all(service.database) == dict.fromkeys(homes, now[0])
    runs.close()
    return 1000 * float(np.median(seconds[1:])) / len(homes)  # the first issue loads the models


def main(trained: Path, out: Path) -> None:
    bundle, dataset = Bundle.open(trained), run_until("ingest", all_homes(), out / "300")
    assert bundle.manifest.spec.layout.neighbours
    costs = []
    for homes in (list(dataset.plants)[::5], list(dataset.plants)):
        with tempfile.TemporaryDirectory() as scratch:
            write_fleet(bundle, dataset, homes, Path(scratch, "run"))
            costs.append(milliseconds_per_plant(Path(scratch, "run"), dataset, homes))
        print(f"{len(homes)} homes: {costs[-1]:.1f} ms per plant", flush=True)
    print(f"Ratio: {costs[1] / costs[0]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trained", type=Path)
    parser.add_argument("out", type=Path)
    main(**vars(parser.parse_args()))
