"""The experiment file as a whole, and reading it."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any, Self

import yaml
from pydantic import Field, ValidationError, model_validator
from pydantic.json_schema import SkipJsonSchema

from pvray.errors import UserError, suggest
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.learning import Markets, Routing, Search, Training
from pvray.experiment.plants import Plant, listed_plants
from pvray.experiment.source import Name, Names, Source
from pvray.experiment.sql import Sql
from pvray.experiment.task import Task
from pvray.storage import Location
from pvray.values import Value, describe


class Experiment(Value):
    name: str = Field("experiment", coerce_numbers_to_str=True)
    plants: tuple[Plant, ...] = Field(min_length=1)
    source: Source = Source()
    groups: dict[Name, Names] = Field(default_factory=dict)
    """Plants whose forecasts are added up, by their ids or by patterns like `south-*`."""
    cleaning: Cleaning = Cleaning()
    strict: bool = False
    """Stop at a plant that cannot be read, where the default is to report and skip it."""
    task: Task
    search: Search = Search()
    training: Training = Training()
    router: Routing = Routing()
    markets: Markets = Markets()
    originals: SkipJsonSchema[dict[str, str]] = Field(default_factory=dict, exclude_if=lambda paths: not paths)
    """Not for experiment files: for each copy that `pvray submit` sent with a job, the path that it came from."""

    @model_validator(mode="after")
    def _distinct_plants(self) -> Self:
        plant, count = Counter(plant.id for plant in self.plants).most_common(1)[0]
        if count > 1:
            raise ValueError(f"plants: the id {plant} is used {count} times. Give each plant its own")
        return self

    @model_validator(mode="after")
    def _groups_of_plants(self) -> Self:
        ids = [plant.id for plant in self.plants]
        for name, patterns in self.groups.items():
            if name in ids or not patterns:
                raise ValueError(f"groups.{name}: give the group a name that no plant has, and list its plants")
            for pattern in patterns:
                if not any(_matches(plant, pattern) for plant in ids):
                    raise ValueError(f"groups.{name}: no plant matches {pattern}. {suggest(pattern, ids)}")
        return self

    def described(self, plant: Plant) -> Plant:
        """Return a plant as its bundle is to remember it: with its own files, and not a job's copies of them."""
        return plant.relocated(lambda path: self.originals.get(path, path))

    def plants_of(self, group: str) -> list[str]:
        return [plant.id for plant in self.plants if any(_matches(plant.id, each) for each in self.groups[group])]


def _matches(plant: str, pattern: str) -> bool:
    return plant == pattern or fnmatchcase(plant, pattern)


def load_experiment(given: str | os.PathLike[str] | Mapping[str, Any], in_memory: Collection[str] = ()) -> Experiment:
    """Read and check an experiment file, or its keys. The plants `in_memory` need no table, and are given none.

    Paths are relative to the file, or else to the working directory, and come back absolute.
    """
    if isinstance(given, Mapping):
        name, file, content = "experiment", Location.of("experiment"), dict(given)
    else:
        name, file, content = os.fspath(given), Location.of(given), _read(given)
    if in_memory and "plants" not in content:
        content["plants"] = [{"id": plant} for plant in in_memory]
    try:
        written = Experiment.model_validate(content | _with_tables(content, file))
    except ValidationError as error:
        raise UserError(f"{name}: {describe(error, Experiment)}") from None
    ids = [plant.id for plant in written.plants]
    if unknown := [plant for plant in in_memory if plant not in ids]:
        raise UserError(f"data: the experiment has no plant {unknown[0]!r}. {suggest(unknown[0], ids)}")

    plants = [_complete(plant, written.source, file, plant.id in in_memory) for plant in written.plants]
    start_from = written.search.start_from and _absolute(written.search.start_from, file)
    search = written.search.model_copy(update={"start_from": start_from})
    originals = {_absolute(copy, file): original for copy, original in written.originals.items()}
    return written.model_copy(update={"plants": tuple(plants), "search": search, "originals": originals})


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = Location.of(path)
    if not file.exists() or file.is_folder():
        raise UserError(f"{path}: no such experiment file. Check the path, or write one with `pvray init DATA_FILE`.")
    try:
        content = yaml.safe_load(file.read_bytes())
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        # YAML quotes the line at fault, which may hold a database's password.
        said = re.sub(r"(?m)(column \d+):\n.*\n *\^$", r"\1", str(error))
        raise UserError(f"{path}: this is not valid YAML. {' '.join(said.split())}") from None
    if not isinstance(content, dict):
        raise UserError(f"{path}: an experiment file has the keys plants, source and task. `pvray init` writes one.")
    return content


def _with_tables(content: dict[str, Any], file: Location) -> dict[str, Any]:
    """Replace each entry of `plants` that names a table by that table's plants."""
    entries = content.get("plants")
    if isinstance(entries, dict) and "table" in entries:
        entries = [entries]
    if not isinstance(entries, list):
        return {}
    plants: list[Any] = []
    for entry in entries:
        listed = isinstance(entry, dict) and "table" in entry
        plants += listed_plants(Location.of(_absolute(str(entry["table"]), file)), entry) if listed else [entry]
    return {"plants": plants}


def _complete(plant: Plant, shared: Source, file: Location, is_in_memory: bool) -> Plant:
    common, own = shared.model_dump(exclude_unset=True), plant.source.model_dump(exclude_unset=True)
    source = common | own | {"power": common.get("power", {}) | own.get("power", {})}
    if plant.path and plant.source.sql:
        raise UserError(f"{file}: plant {plant.id} has both a path and source.sql. Keep one.")
    if plant.path:
        source.pop("sql", None)
    elif not source.get("sql") and not is_in_memory:
        raise UserError(f"{file}: plant {plant.id} has no path. Give it one, or a query under source.sql.")
    try:
        plant = plant.model_copy(update={"source": Source.model_validate(_with_id(source, plant.id))})
    except ValidationError as error:
        raise UserError(f"{file}: the source of plant {plant.id}: {describe(error, Source)}") from None
    if plant.source.providers and plant.latitude is None:
        raise UserError(
            f"{file}: plant {plant.id} fetches its weather, so it needs a latitude and a longitude. Set them."
        )
    if is_in_memory:
        plant = plant.with_own_table(None)
    if any("{id}" in path for path in plant.files()):
        _check_file_name(plant.id, file)
    plant = plant.with_queries(lambda sql: _beside(sql, file))
    return plant.relocated(lambda path: _absolute(path, file).replace("{id}", plant.id))


def _beside(sql: Sql, file: Location) -> Sql:
    """A SQLite file is relative to the experiment, as any other is."""
    scheme, _, path = sql.url.partition(":///")
    if scheme.partition("+")[0] != "sqlite" or not path or path.startswith("${"):
        return sql
    return sql.model_copy(update={"url": f"{scheme}:///{_absolute(path, file)}"})


def _with_id(value: Any, plant: str) -> Any:
    """Put the plant's id for `{id}`.

    Paths get theirs last, so that an id is never taken for a variable, and a query gets it as a bound parameter.
    """
    if isinstance(value, dict):
        return {key: item if key in ("path", "sql") else _with_id(item, plant) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_id(item, plant) for item in value]
    return value.replace("{id}", plant) if isinstance(value, str) else value


def _check_file_name(plant: str, file: Location) -> None:
    if re.search(r"[/\\*?\[]", plant):
        raise UserError(f"{file}: the id {plant} cannot stand for {{id}} in a path. Rename it, or write its path out.")


def _absolute(path: str, file: Location) -> str:
    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise UserError(f"{file}: the path {path} needs the environment variable {match[1]}. Set it.")
        value = os.environ[match[1]]
        # A relative folder in a variable was typed in the shell, so it is relative to where the user stands.
        return str(Location.of(value)) if match.start() == 0 else value

    path = re.sub(r"\$\{(\w+)\}", variable, path)
    if "://" in path or os.path.isabs(os.path.expanduser(path)):
        return str(Location.of(path))
    return str(Location.of(str(file.parent / path)))
