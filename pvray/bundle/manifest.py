"""The bundle's table of contents."""

import hashlib
import json
from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Any

from pydantic import Field, field_validator

from pvray.data.site.size_changes import SizeRecord
from pvray.experiment import Experiment
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant
from pvray.experiment.task import Task
from pvray.models.contract import Spec
from pvray.models.member import Part, Recipe
from pvray.models.scenarios import Scenarios
from pvray.routing.error_correlation import TotalsPlan
from pvray.routing.router import RouterPlan
from pvray.site import Site
from pvray.values import Value

FORMAT = 3

Files = dict[str, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]]
"""File names with the SHA-256 of their content, under which each is stored."""


class StoredModel(Value):
    files: Files
    parameters: int
    fit_seconds: float
    replicas: int = 1


class StoredMember(Value):
    recipe: Recipe
    fleet: StoredModel | None = None
    fleet_without_neighbours: StoredModel | None = None
    plants: dict[str, StoredModel] = {}

    def part(self, part: Part) -> StoredModel | None:
        return self.fleet if part is None else self.plants.get(part)

    def about(self, plant: str) -> "StoredMember":
        return self.model_copy(update={"plants": {plant: self.plants[plant]} if plant in self.plants else {}})

    def models(self) -> list[StoredModel]:
        return [*filter(None, (self.fleet, self.fleet_without_neighbours)), *self.plants.values()]


class StoredPlant(Value):
    site: Site
    described: Plant
    """As in the experiment, which tells `pvray forecast` how to read the plant's files."""
    data_hash: str
    observed: tuple[str, ...]
    forecast: tuple[str, ...]
    perfect_weather: bool
    neighbours: tuple[str, ...]
    """The plants whose measurements its forecasts read."""
    example: Files = {}
    """Holds `request.json`, a request from the test period."""
    reference_errors: dict[str, float] = {}
    """Each member's and the router's out-of-fold nMAE in %, against which live errors are judged."""
    sizes: SizeRecord
    """Up to the end of the run's data. A forecast uses only what had been found by its issue time."""

    is_new: bool = Field(False, exclude=True)
    """Whether it has joined a service since the bundle was trained. No stored bundle has such a plant."""

    @field_validator("described")
    @classmethod
    def _with_conventions(cls, plant: Plant) -> Plant:
        if any(table.conventions is None for table in plant.tables):
            raise ValueError("it does not say how the plant's tables were read in training")
        return plant


class Provenance(Value):
    """What a retraining needs to go on from this bundle, wherever the bundle has been taken."""

    run_folder: str
    """Its copy of the plants' history serves for as long as it is there."""
    settings: dict[str, Any]
    """The experiment's keys that the manifest has no other place for."""
    skipped: tuple[Plant, ...]
    """The plants that could not be used then."""

    @classmethod
    def of(cls, experiment: Experiment, run_folder: str, trained: Collection[str]) -> "Provenance":
        settings = experiment.model_dump(mode="json", include={"groups", "search", "training", "router", "markets"})
        settings["search"]["start_from"] = None
        skipped = tuple(experiment.described(plant) for plant in experiment.plants if plant.id not in trained)
        return cls(run_folder=run_folder, settings=settings, skipped=skipped)


class Manifest(Value):
    format: int = FORMAT
    name: str
    libraries: dict[str, str]
    trained_until: datetime
    task: Task
    cleaning: Cleaning
    spec: Spec
    plants: dict[str, StoredPlant]
    members: dict[str, StoredMember]
    router: RouterPlan
    router_files: Files
    scenarios: Scenarios
    totals: TotalsPlan
    provenance: Provenance | None
    """Formats 1 and 2 left it to the run folder."""
    sizes_new_plants: bool
    """Whether the history that a new plant brings corrects its stated size."""

    def about(self, plant: str) -> "Manifest":
        """Narrow it to one plant, for a worker that needs no more."""
        members = {name: member.about(plant) for name, member in self.members.items()}
        return self.model_copy(update={"plants": {plant: self.plants[plant]}, "members": members})

    def has_learned(self, plant: str) -> bool:
        return plant in self.plants and not self.plants[plant].is_new

    def digests(self) -> set[str]:
        groups = [self.router_files, *(plant.example for plant in self.plants.values())]
        groups += [model.files for member in self.members.values() for model in member.models()]
        return {digest for files in groups for digest in files.values()}


def checksum(content: Any) -> str:
    """Hash a JSON value, whatever its spacing or key order."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
