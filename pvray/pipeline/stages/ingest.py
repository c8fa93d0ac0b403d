"""Ingest: each plant is read, screened, given its features and written as Parquet, by a worker of its own."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pvray.bundle.manifest import Files
from pvray.bundle.run_folder import Ingested, RunFolder
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.plants import Plant
from pvray.experiment.sql import Sql
from pvray.features.new_plant import usual_share
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.history import default_test_from
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.plant_ingest import PlantIngest
from pvray.pipeline.stages.weather_fetch import fetch_weather
from pvray.pipeline.supplies import Supplies

logger = logging.getLogger(__name__)

T = TypeVar("T")

_CONTINUED_AT_A_TIME = 100


@dataclass(frozen=True)
class Fleet:
    plants: dict[str, Ingested]
    skipped: dict[str, str]
    test_from: int


def ingest(
    experiment: Experiment, supplies: Supplies, folder: RunFolder, executor: Executor, progress: Progress
) -> Fleet:
    plants: dict[str, Ingested] = {}
    skipped: dict[str, str] = {}

    def each(
        step: Callable[[PlantIngest], T],
        chosen: Sequence[Plant],
        weather: Mapping[str, Files],
        learn_until: int | None,
        fleet_share: float | None = None,
    ) -> Iterator[tuple[str, T | str]]:
        """Yield each plant's id with the step's result, or with why there is none."""
        at_a_time = _CONTINUED_AT_A_TIME if supplies.continuations else max(len(chosen), 1)
        for start in range(0, len(chosen), at_a_time):
            work = [
                PlantIngest(
                    plant.relocated(executor.portable).with_queries(Sql.resolved),
                    supplies.tables(plant),
                    supplies.continuations[plant.id]() if plant.id in supplies.continuations else None,
                    weather.get(plant.id, {}),
                    folder,
                    experiment.task,
                    experiment.cleaning,
                    learn_until,
                    fleet_share,
                )
                for plant in chosen[start : start + at_a_time]
            ]
            yield from executor.map(lambda one: _attempt(step, one), work)

    # Which weather to fetch is known only once the plants' measurements have been read.
    spans = each(PlantIngest.span, [plant for plant in experiment.plants if plant.source.providers], {}, None)
    weather = fetch_weather(experiment, {n: span for n, span in spans if isinstance(span, tuple)}, folder, progress)

    def read(chosen: Sequence[Plant], learn_until: int | None, fleet_share: float | None = None) -> None:
        for done, (plant, outcome) in enumerate(each(PlantIngest.run, chosen, weather, learn_until, fleet_share), 1):
            if isinstance(outcome, Ingested):
                plants[plant] = outcome
            elif experiment.strict:
                raise UserError(outcome)
            else:
                plants.pop(plant, None)
                skipped[plant] = outcome
            progress.advance(done / len(chosen), f"{len(plants)} of {len(experiment.plants)} plants")
        if not plants:
            raise UserError(next(iter(skipped.values())))

    test_from = int(experiment.task.test_from.timestamp()) if experiment.task.test_from else None
    read(experiment.plants, test_from)
    if test_from is None:
        test_from = default_test_from(np.array([(plant.first, plant.last) for plant in plants.values()]))
        # A plant that started late has learned its limit from data that turns out to be in the fleet's test period.
        late = {name for name, plant in plants.items() if plant.learned_until > test_from + 1}
        read([plant for plant in experiment.plants if plant.id in late], test_from)
    # A plant that starts too late to show its size is taken to be like the others, as a server takes a new one.
    sized = {name: plant.site for name, plant in plants.items() if plant.site.effective_kw and not plant.fleet_share}
    if sized and (unsized := plants.keys() - sized.keys()):
        read([plant for plant in experiment.plants if plant.id in unsized], test_from, usual_share(sized.values()))
    for digest in {digest for files in weather.values() for digest in files.values()}:
        (folder.blobs.folder / digest).remove()  # the plants have it now, and the next ingest takes it anew
    for plant, reason in skipped.items():
        progress.warn(f"Skipped {plant}: {reason}")
    return Fleet({plant.id: plants[plant.id] for plant in experiment.plants if plant.id in plants}, skipped, test_from)


def _attempt(step: Callable[[PlantIngest], T], work: PlantIngest) -> tuple[str, T | str]:
    plant = work.plant.id
    try:
        return plant, step(work.on_this_node())
    except UserError as error:
        return plant, str(error)
    except Exception as error:
        logger.exception("Reading %s failed", plant)
        return plant, f"Reading plant {plant} failed: {type(error).__name__}: {error}"
