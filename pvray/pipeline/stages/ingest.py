"""Ingest: each plant is read, screened, given its features and written as Parquet, by a Ray Data worker."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar

import numpy as np
import pandas as pd

from pvray import __version__
from pvray.bundle.manifest import Files, checksum
from pvray.bundle.run_folder import Ingested, RunFolder
from pvray.data.load import fingerprint, load_plant, read_power
from pvray.data.quality.screening import Screened
from pvray.data.quality.summary import size_findings, summarise
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant
from pvray.experiment.task import Task
from pvray.features.columns import prefixed
from pvray.features.layout import FEATURE_SET
from pvray.features.sizes import with_sizes
from pvray.features.timeline import Readings, build_timeline, span_needed, stamps
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.history import default_test_from
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.weather_fetch import fetch_weather, fetched_runs
from pvray.storage import Location

logger = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Fleet:
    plants: dict[str, Ingested]
    skipped: dict[str, str]
    test_from: int


def ingest(experiment: Experiment, folder: RunFolder, executor: Executor, progress: Progress) -> Fleet:
    task = experiment.task
    plants: dict[str, Ingested] = {}
    skipped: dict[str, str] = {}

    # Which weather to fetch is known only once the plants' own files have been read.
    fetching: list[tuple[Plant, Files]] = [(plant, {}) for plant in experiment.plants if plant.source.providers]
    spans = dict(_each(executor, _Work(folder, task, experiment.cleaning, None).span, fetching))
    weather = fetch_weather(experiment, {n: s for n, s in spans.items() if isinstance(s, tuple)}, folder, progress)

    def read(chosen: Sequence[Plant], learn_until: int | None) -> None:
        work = _Work(folder, task, experiment.cleaning, learn_until)
        outcomes = _each(executor, work.ingest, [(plant, weather.get(plant.id, {})) for plant in chosen])
        for done, (plant, outcome) in enumerate(outcomes, 1):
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

    test_from = int(task.test_from.timestamp()) if task.test_from else None
    read(experiment.plants, test_from)
    if test_from is None:
        test_from = default_test_from(np.array([(plant.first, plant.last) for plant in plants.values()]))
        # A plant that started late has learned its limit from data that turns out to be in the fleet's test period.
        late = {name for name, plant in plants.items() if plant.learned_until > test_from + 1}
        read([plant for plant in experiment.plants if plant.id in late], test_from)
    for plant, reason in skipped.items():
        progress.warn(f"Skipped {plant}: {reason}")
    return Fleet({plant.id: plants[plant.id] for plant in experiment.plants if plant.id in plants}, skipped, test_from)


def _each(
    executor: Executor, work: Callable[[Plant, Files], T], plants: Sequence[tuple[Plant, Files]]
) -> Iterator[tuple[str, T | str]]:
    """Yield each plant's id with its result, or with why there is none. A plant comes with its fetched weather."""

    def attempt(item: tuple[Plant, Files]) -> tuple[str, T | str]:
        plant, fetched = item
        try:
            return plant.id, work(plant.relocated(lambda path: str(Location.of(path))), fetched)
        except UserError as error:
            return plant.id, str(error)
        except Exception as error:
            logger.exception("Reading %s failed", plant.id)
            return plant.id, f"Reading plant {plant.id} failed: {type(error).__name__}: {error}"

    return executor.map(attempt, [(plant.relocated(executor.portable), fetched) for plant, fetched in plants])


@dataclass(frozen=True)
class _Work:
    folder: RunFolder
    task: Task
    cleaning: Cleaning
    learn_until: int | None

    def span(self, plant: Plant, fetched: Files) -> tuple[int, int]:
        """Return the first and last stamp with a measured power."""
        _, output = read_power(plant, self.task.resolution)
        cells = output.cells[np.isfinite(output.kw)]
        first, last = cells[[0, -1]] * output.grid.step + output.grid.phase
        return int(first), int(last)

    def ingest(self, plant: Plant, fetched: Files) -> Ingested:
        data_hash, settings = fingerprint(plant), (self.task.model_dump_json(), self.cleaning.model_dump_json())
        key = checksum([__version__, FEATURE_SET, data_hash, fetched, *settings])
        earlier = self.folder.ingested(plant.id)
        if earlier and earlier.key == key and self.learn_until in (None, earlier.learned_until):
            return earlier

        until = None if self.learn_until is None else datetime.fromtimestamp(self.learn_until, UTC)
        data = load_plant(plant, self.task.resolution, until, fetched_runs(self.folder, fetched))
        site, measured, weather = data.site, Readings.of(data.measured), Readings.of(data.weather)
        with_power = measured.time[np.isfinite(measured.columns["power_kw"])]
        if not len(with_power):
            raise UserError(f"Plant {plant.id} has no power values. Check source.power.")
        first, last = int(with_power[0]), int(with_power[-1])
        span = span_needed(site, self.task, self.cleaning, first, last + site.step_seconds)
        timeline, screened = build_timeline(site, measured, weather, span, self.cleaning)

        self.folder.plant_record(plant.id).remove()  # a record vouches for the tables, so it goes first and comes last
        grid = (timeline.start, site.step_seconds, len(timeline))
        columns = {"time": stamps(timeline.time), **prefixed("measured.", measured.on(*grid)), **timeline.columns}
        if weather.issued_at is None:
            columns |= prefixed("weather.", weather.on(*grid))
        else:
            self.folder.weather_runs(plant.id).write_parquet(data.weather.sort_index(kind="stable"))
        self.folder.timeline(plant.id).write_parquet(pd.DataFrame(columns))

        own = slice(*np.searchsorted(timeline.time, [measured.time[0], measured.time[-1] + 1]))
        sizes = with_sizes(timeline, SizeRecord(), last + site.step_seconds + site.seconds_to_arrive).sizes
        findings = summarise(data, Screened._make(part[own] for part in screened))
        record = Ingested(
            key=key,
            data_hash=data_hash,
            learned_until=self.learn_until or default_test_from(np.array([[first, last]])),
            site=site,
            observed=tuple(name for name in measured.columns if name != "power_kw"),
            forecast=tuple(weather.columns),
            perfect_weather=data.perfect_weather,
            has_runs=weather.issued_at is not None,
            first=first,
            last=last,
            rows=(last - first) // site.step_seconds + 1,
            valid_rows=int(np.isfinite(screened.truth).sum()),
            sources=data.sources,
            conventions=data.conventions,
            sizes=sizes,
            findings=(*size_findings(site, sizes, last), *findings),
        )
        self.folder.plant_record(plant.id).write_bytes(record.model_dump_json().encode())
        return record
