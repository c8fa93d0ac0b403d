"""The suite's tasks, each ingested once into a run folder of its own."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from pvray.bundle.run_folder import RunFolder
from pvray.cluster.launch import connect
from pvray.experiment import Experiment, load_experiment
from pvray.experiment.learning import Routing, Search
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.history import default_test_from
from pvray.pipeline.progress import Progress
from pvray.pipeline.run import run_stages
from pvray.pipeline.stages.ingest import Fleet

SHORT = "pvod-28d"
TASKS = (
    "pvod-day",
    "pvod-4h",
    SHORT,
    "gefcom",
    "oibc",
    "dkasc-1a",
    "dkasc-7",
    "korea",
    "stategrid",
    "trondheim",
    "ausgrid",
    "heftcom",
)

_FILES = Path(__file__).parent.parent / "experiments"


def experiment_of(task: str, out: Path) -> Experiment:
    """Return the task with the default search and router, and one fit for the whole test period."""
    experiment = load_experiment(_FILES / f"{'pvod-day' if task == SHORT else task}.yaml")
    changes = {
        "name": task,
        "search": Search(),
        "router": Routing(),
        "task": experiment.task.model_copy(update={"refit": None}),
    }
    if task == SHORT:
        since = experiment.task.test_from - pd.Timedelta(days=28)
        changes["plants"] = tuple(
            plant.relocated(lambda path: _cut(path, since, out / "files")) for plant in experiment.plants
        )
    return experiment.model_copy(update=changes)


def ingest_all(tasks: list[str], out: Path) -> None:
    if due := [task for task in tasks if not (out / task / "ingested").exists()]:
        out.mkdir(parents=True, exist_ok=True)
        with connect(None, out / "ray.log"):
            for task in due:
                run_stages(experiment_of(task, out), RunFolder.of(out / task), "ingest", None, False, Progress())
                (out / task / "ingested").touch()


def dataset_of(experiment: Experiment, place: Path) -> Dataset:
    folder, stated = RunFolder.of(place), experiment.task.test_from
    plants = {plant.id: folder.ingested(plant.id) for plant in experiment.plants}
    spans = np.array([(plant.first, plant.last) for plant in plants.values()])
    test_from = int(stated.timestamp()) if stated else default_test_from(spans)
    return Dataset.of(experiment, folder, Fleet(plants, {}, test_from))


def _cut(path: str, since: pd.Timestamp, folder: Path) -> str:
    """Copy a PVOD file without its rows before `since`."""
    if not (copy := folder.absolute() / os.path.basename(path)).exists():
        table = pd.read_csv(path, dtype=str)
        folder.mkdir(parents=True, exist_ok=True)
        table[pd.to_datetime(table["date_time"], utc=True) >= since].to_csv(copy, index=False)
    return str(copy)
