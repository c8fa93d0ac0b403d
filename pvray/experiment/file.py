"""The experiment file as a whole, and reading it."""

import os
from collections import Counter
from typing import Any, Self

import yaml
from pydantic import Field, ValidationError, model_validator

from pvray.errors import UserError
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.learning import Markets, Routing, Search, Training
from pvray.experiment.plants import Plant
from pvray.experiment.source import Source
from pvray.experiment.task import Task
from pvray.storage import Location
from pvray.values import Value, describe


class Experiment(Value):
    name: str = Field("experiment", coerce_numbers_to_str=True)
    plants: tuple[Plant, ...] = Field(min_length=1)
    source: Source = Source()
    cleaning: Cleaning = Cleaning()
    strict: bool = False
    """Stop at a plant that cannot be read, where the default is to report and skip it."""
    task: Task
    search: Search = Search()
    training: Training = Training()
    router: Routing = Routing()
    markets: Markets = Markets()

    @model_validator(mode="after")
    def _distinct_plants(self) -> Self:
        plant, count = Counter(plant.id for plant in self.plants).most_common(1)[0]
        if count > 1:
            raise ValueError(f"plants: the id {plant} is used {count} times. Give each plant its own")
        return self


def load_experiment(path: str | os.PathLike[str]) -> Experiment:
    """Read and check an experiment file. Paths in it are relative to the file, and come back absolute."""
    file = Location.of(path)
    if not file.exists() or file.is_folder():
        raise UserError(f"{path}: no such experiment file. Check the path, or write one with `pvray init DATA_FILE`.")
    try:
        content = yaml.safe_load(file.read_bytes())
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{path}: this is not valid YAML. {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise UserError(f"{path}: an experiment file has the keys plants, source and task. `pvray init` writes one.")
    try:
        written = Experiment.model_validate(content)
        plants = [_complete(plant, written.source, file.parent) for plant in written.plants]
    except ValidationError as error:
        raise UserError(f"{path}: {describe(error, Experiment)}") from None
    start_from = written.search.start_from and _absolute(written.search.start_from, file.parent)
    search = written.search.model_copy(update={"start_from": start_from})
    return written.model_copy(update={"plants": tuple(plants), "search": search})


def _complete(plant: Plant, shared: Source, folder: Location) -> Plant:
    source: dict[str, Any] = shared.model_dump(exclude_unset=True) | plant.source.model_dump(exclude_unset=True)
    return plant.model_copy(update={"path": _absolute(plant.path, folder), "source": Source.model_validate(source)})


def _absolute(path: str, folder: Location) -> str:
    return path if "://" in path else str(Location.of(str(folder / os.path.expanduser(path))))
