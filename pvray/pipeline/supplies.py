"""What the caller of a run has of its plants, beside the tables that the experiment names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pvray.data.memory_table import MemoryTable
from pvray.data.plant_tables import PlantTables
from pvray.experiment.plants import Plant
from pvray.features.layout import Layout
from pvray.models.member import Recipe
from pvray.site import Site
from pvray.sources.contract import DataSource


class Continuation(NamedTuple):
    """A plant that an earlier bundle knows. It keeps its grid, and its tables may be short, or gone."""

    site: Site
    layout: Layout
    sources: Sequence[DataSource]
    """They are sent to a worker, which may be on another node."""


@dataclass(frozen=True)
class Supplies:
    frames: Mapping[str, MemoryTable] = field(default_factory=dict)
    """By plant, its own table."""
    continuations: Mapping[str, Callable[[], Continuation]] = field(default_factory=dict)
    """By plant. They are called a few at a time, since together they may not fit in memory."""
    winners: Sequence[Recipe] = ()
    """The members of an earlier bundle, which the search tries first."""

    def tables(self, plant: Plant) -> PlantTables:
        return PlantTables([self.frames[plant.id]] if plant.id in self.frames else ())
