"""The ingested plants, as the later stages read them. It is small, so it can be sent to any worker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Ints
from pvray.bundle.manifest import checksum
from pvray.bundle.run_folder import Ingested, RunFolder, RunRecord
from pvray.experiment import Experiment
from pvray.experiment.task import Task
from pvray.features.layout import Layout
from pvray.features.neighbours.choice import FleetMap
from pvray.features.neighbours.clearness import Clearness
from pvray.features.neighbours.surroundings import surroundings
from pvray.features.schedule import DAY, issue_times
from pvray.features.timeline import Timeline
from pvray.features.weather import has_irradiance
from pvray.features.windows import Windows
from pvray.models.contract import Spec
from pvray.pipeline.groups import groups_of
from pvray.pipeline.history import check_history, check_test_size, default_test_from
from pvray.pipeline.stages.ingest import Fleet
from pvray.search.presets import PRESETS
from pvray.site import Site

_MOST_TARGETS = 1_000_000
"""Windows are thinned to about this many targets for one fit, which bounds its memory."""

_FEWEST_DAYS_TO_TEACH = 7
_LAGGING_SHARE, _LONGEST_LAG = 0.08, 3 * 3600


class Neighbour(NamedTuple):
    site: Site
    key: str
    """Of its data, as in `Ingested`."""


@dataclass(frozen=True)
class Dataset:
    folder: RunFolder
    task: Task
    spec: Spec
    plants: dict[str, Ingested]
    test_from: int
    sample: tuple[str, ...]
    """The plants that the search and the router learn from."""
    teachers: tuple[str, ...]
    """The plants that the served pooled models learn from. The sample is among them."""
    nearby: dict[str, tuple[Neighbour, ...]]
    """Each plant's neighbours, whether or not the layout uses them."""

    @classmethod
    def of(cls, experiment: Experiment, folder: RunFolder, fleet: Fleet) -> "Dataset":
        """The neighbours are inputs wherever the task allows that. `settle_neighbours` has the last word."""
        task, plants = experiment.task, list(fleet.plants.values())
        check_history(experiment, np.array([(plant.first, plant.last) for plant in plants]), fleet.test_from)
        for plant in plants:
            check_test_size(task, plant.site, max(plant.first, fleet.test_from), plant.last)
        groups_of(experiment, {plant.site.id: plant.site for plant in plants}, fleet.test_from)
        layout = Layout.of(
            task,
            [plant.site for plant in plants],
            [name for plant in plants for name in plant.observed],
            [name for plant in plants for name in plant.forecast],
            [name for plant in plants for name in plant.sources],
        )
        needed = has_irradiance if has_irradiance(layout.forecast) else bool
        weatherless = tuple(plant.site.id for plant in plants if layout.forecast and not needed(plant.forecast))
        nearby = _nearby(fleet.plants) if task.neighbours and task.recent_power else {}
        layout = layout.model_copy(update={"weatherless": weatherless, "neighbours": any(nearby.values())})
        spec = Spec(
            layout=layout, levels=tuple(sorted({*task.quantiles, 0.05, 0.5, 0.95})), seed=experiment.search.seed
        )
        seasoned = [p.site.id for p in plants if min(p.last, fleet.test_from) - p.first >= _FEWEST_DAYS_TO_TEACH * DAY]
        preset = PRESETS[experiment.search.preset]
        wanted = experiment.training.plants or preset.training_plants
        drawn = np.random.default_rng(spec.seed).permutation(len(seasoned))[: None if wanted == "all" else wanted]
        sample, teachers = (tuple(seasoned[at] for at in sorted(some)) for some in (drawn[: preset.plants], drawn))
        return cls(folder, task, spec, fleet.plants, fleet.test_from, sample, teachers, nearby)

    def key(self, plants: Sequence[str], *more: object) -> str:
        """Name a result by the plants' data, by the run's demands, and by `more`."""
        data: list[object] = [(self.plants[plant].key, self.plants[plant].learned_until) for plant in plants]
        data += [(other.key, other.site.unit_kw) for plant in plants for other in self.neighbours(plant)]
        return checksum([data, self.spec.model_dump(mode="json"), *more])[:24]

    def only(self, plant: str) -> "Dataset":
        """Narrow it to what a worker needs for one plant."""
        plants, nearby = {plant: self.plants[plant]}, {plant: self.neighbours(plant)}
        return replace(self, plants=plants, sample=(), teachers=(), nearby=nearby)

    def neighbours(self, plant: str) -> tuple[Neighbour, ...]:
        """Return the plants whose measurements this one's forecasts read."""
        return self.nearby.get(plant, ()) if self.spec.layout.neighbours else ()

    def windows(self, timeline: Timeline, issued_at: Ints, late: Ints | int = 0) -> Windows:
        """Open a plant's windows as `Windows.of` does, and give them their neighbours' measurements."""
        windows = Windows.of(timeline, self.spec.layout, self.task, issued_at, late)
        if not (neighbours := self.neighbours(timeline.site.id)):
            return windows
        clearness = [_clearness(self.folder, neighbour) for neighbour in neighbours]
        return windows.with_surroundings(surroundings(timeline.site, clearness, issued_at))

    def timeline(self, plant: str) -> Timeline:
        return self.folder.read_timeline(self.plants[plant])

    def training(self, plants: Sequence[str], until: int) -> Windows:
        """Return the windows with something to learn whose targets were all measured by `until`."""
        most = max(2 * _MOST_TARGETS // (self.spec.layout.steps * len(plants)), 100)  # about half are at night
        parts = [self.training_of(plant, until, np.random.default_rng(self.spec.seed), most) for plant in plants]
        return Windows.join(parts)

    def training_of(self, plant: str, until: int, random: np.random.Generator, most: int | None = None) -> Windows:
        """Like `training`, for one plant and about `most` of its issue times."""
        record, timeline = self.plants[plant], self.timeline(plant)
        end = min(until, record.last)
        start = _weather_start(timeline, record.first, end)
        issued_at = random.permutation(issue_times(self.task, record.site, start, end))[:most]
        # A weather archive of less than a year has not seen every season. The plant's earlier history has.
        earlier = issue_times(self.task, record.site, max(record.first, end - 365 * DAY), start - 1)
        issued_at = np.sort(np.append(issued_at, random.permutation(earlier)[: len(issued_at)]))
        windows = self.windows(timeline, issued_at, self._late(random, len(issued_at)))
        windows = windows[(windows.complete_at() <= until) & (windows.learnable() | windows.scored()).any(axis=1)]
        # A window without its weather would only blunt the members that rely on it, unless there is no other.
        informed = windows.informed()
        return windows[informed | (windows.issued_at < start)] if informed.any() else windows

    def _late(self, random: np.random.Generator, count: int) -> Ints:
        """Withhold the newest measurements from a few windows, so that members can cope with a feed that lags."""
        most = _LONGEST_LAG // self.spec.layout.step_seconds
        steps = ((most + 1) ** random.random(count)).astype(np.int64)
        return steps * (random.random(count) < _LAGGING_SHARE * bool(self.task.horizon))

    def test(self, timeline: Timeline) -> Windows:
        """Return a window for every scheduled issue time of the plant's test period."""
        record, until = self.plants[timeline.site.id], self.task.test_until
        last = min(record.last, int(until.timestamp()) - 1) if until else record.last
        issued_at = issue_times(self.task, record.site, max(self.test_from, record.first), last)
        return self.windows(timeline, issued_at)

    def fit_times(self) -> list[int]:
        """List the times at which the backtest's members are fitted: `test_from`, and then each refit."""
        if self.task.refit is None:
            return [self.test_from]
        end = max(plant.last for plant in self.plants.values())
        end = min(end, int(self.task.test_until.timestamp())) if self.task.test_until else end
        every = pd.DateOffset(months=1) if self.task.refit == "monthly" else self.task.refit
        times, start = [self.test_from], pd.Timestamp(self.test_from, unit="s")
        while (following := int((start + every * len(times)).timestamp())) < end:
            times.append(following)
        return times


def _nearby(plants: dict[str, Ingested]) -> dict[str, tuple[Neighbour, ...]]:
    fleet_map = FleetMap([plant.site for plant in plants.values()])
    as_neighbour = {name: Neighbour(plant.site, plant.key) for name, plant in plants.items()}
    return {
        name: tuple(as_neighbour[other] for other in fleet_map.neighbours_of(plant.site))
        for name, plant in plants.items()
    }


@lru_cache(maxsize=96)  # plants that follow each other share many neighbours
def _clearness(folder: RunFolder, neighbour: Neighbour) -> Clearness:
    return folder.read_clearness(neighbour.site)


def _weather_start(timeline: Timeline, first: int, last: int) -> int:
    """Return when the plant's forecasts of irradiance begin, if that is well within the span, or else its start."""
    known = timeline.time[np.isfinite(timeline.columns.get("future.sky_index", timeline.time))]
    return int(known[0]) if len(known) and first + 7 * DAY < known[0] < last else first


def ingested_fleet(record: RunRecord, folder: RunFolder) -> Fleet:
    """Return what a finished ingest left in the folder."""
    names = (plant.id for plant in record.experiment.plants if plant.id not in record.skipped)
    plants, stated = (
        {name: plant for name in names if (plant := folder.ingested(name))},
        record.experiment.task.test_from,
    )
    spans = np.array([(plant.first, plant.last) for plant in plants.values()])
    return Fleet(plants, record.skipped, int(stated.timestamp()) if stated else default_test_from(spans))
