"""The checks that come before Ray starts, and claiming the run folder."""

from typing import Any

import numpy as np

from pvray.bundle.run_folder import RunFolder, RunRecord
from pvray.data.load import check_plant, load_plant
from pvray.data.plant_tables import PlantTables
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.plants import Plant
from pvray.features.timeline import seconds
from pvray.pipeline.history import check_history, check_test_size, default_test_from
from pvray.pipeline.supplies import Supplies
from pvray.search.presets import searched_families
from pvray.storage import Location

_PLANTS_TRIED = 10
_OUTPUTS = (
    "bundle",
    "refitted",
    "backtest.parquet",
    "leaderboard.csv",
    "trials.csv",
    "report.html",
    "scores",
    "search",
    "cache",
    "stage",
)
"""The cache is among them because its keys do not follow a family's code."""


def check_experiment(experiment: Experiment, supplies: Supplies) -> None:
    """Find the mistakes that would stop the whole run. A single bad plant in a fleet is left to ingest."""
    searched_families(experiment.search)
    if experiment.search.start_from:
        RunFolder.of(experiment.search.start_from).record()
    for plant in experiment.plants:
        if plant.id in supplies.continuations:
            return  # it has been trained on before, and its tables may be gone
        for file in plant.files():
            if not set("*?[") & set(Location.of(file).address) and not Location.of(file).exists():
                raise UserError(f"{file}: no such file. Check the path of plant {plant.id}.")
        if experiment.strict:
            check_plant(plant, supplies.tables(plant))
    errors = []
    for plant in experiment.plants[:_PLANTS_TRIED]:
        try:
            _check_usable(experiment, plant, supplies.tables(plant))
            return
        except UserError as error:
            errors.append(error)
    if len(errors) == len(experiment.plants):
        raise errors[0]


def _check_usable(experiment: Experiment, plant: Plant, tables: PlantTables) -> None:
    task = experiment.task
    data = load_plant(plant, task.resolution, task.test_from, tables)
    measured = seconds(data.measured.index[data.measured["power_kw"].notna()])
    if not len(measured):
        raise UserError(f"Plant {plant.id} has no power values. Check source.power.")
    spans = np.array([[measured[0], measured[-1]]])
    test_from = int(task.test_from.timestamp()) if task.test_from else default_test_from(spans)
    check_test_size(task, data.site, max(int(measured[0]), test_from), int(measured[-1]))
    # In a fleet another plant may supply the test period, so only a lone plant must have one.
    check_history(experiment, spans, test_from, needs_test=len(experiment.plants) == 1)


def claim(folder: RunFolder, experiment: Experiment, overwrite: bool) -> RunRecord:
    """Make the folder this experiment's. Nothing of another's is replaced unless `overwrite` says so."""
    record = RunRecord(experiment=experiment)
    if (folder.root / "run.json").exists():
        earlier = folder.record()
        before, now = _identity(earlier.experiment), _identity(experiment)
        if not (changed := [key for key in now if now[key] != before[key]]) and not overwrite:
            record = earlier.model_copy(update={"experiment": experiment})
        elif not overwrite:
            raise UserError(
                f"{folder.root} holds a run of another experiment ({earlier.experiment.name}; it differs in "
                f"{', '.join(changed)}). Choose another --out, or add --overwrite to replace it."
            )
        else:
            for name in _OUTPUTS:
                (folder.root / name).remove()
    elif folder.root.exists() and (not folder.root.is_folder() or folder.root.children()):
        raise UserError(f"{folder.root} exists and is not a run folder. Choose a new or empty folder for --out.")
    try:
        folder.keep(record)
    except OSError as error:
        raise UserError(f"{folder.root}: cannot write there ({error}). Choose another --out.") from None
    return record


def _identity(experiment: Experiment) -> dict[str, Any]:
    """What makes it the same experiment. The data may grow or move, and the search and the router may change."""
    return {
        "name": experiment.name,
        "plants": [plant.anywhere() for plant in experiment.plants],
        "cleaning": experiment.cleaning,
        "task": experiment.task,
        "search.seed": experiment.search.seed,
    }
