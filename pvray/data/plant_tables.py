"""Where a plant's tables are: in files, in a database, or in memory. From here on all three are read alike."""

from collections.abc import Sequence

from pvray.data.database import EVERYTHING, parameters_of, query_table
from pvray.data.files.locating import File, find_files
from pvray.data.memory_table import MemoryTable
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import WeatherFile
from pvray.experiment.sql import Sql

TableOrigin = File | MemoryTable

QueryResults = dict[tuple[str, str, str | None, int | None], MemoryTable]
"""By URL, query, and the parameters that it uses."""


class PlantTables:
    """Each query runs once, so that all who read a plant through one of these see the same rows."""

    def __init__(
        self,
        own: Sequence[TableOrigin] = (),
        *,
        since: int = EVERYTHING,
        timeout: float | None = None,
        results: QueryResults | None = None,
    ) -> None:
        """`own` is the plant's own table, if the caller has it. Plants that share `results` share their queries."""
        self._own, self._since, self._timeout = list(own), since, timeout
        self._results = {} if results is None else results

    def own(self, plant: Plant) -> list[TableOrigin]:
        """Return the table with the plant's power, in as many parts as it has."""
        if self._own:
            return self._own
        if plant.path is None and plant.source.sql is None:
            raise UserError(f"Plant {plant.id} was given as a DataFrame, so it has no file. Name one with --data.")
        return self.at(plant.path, plant.source.sql, plant.id)

    def weather(self, plant: Plant, entry: WeatherFile) -> list[TableOrigin]:
        return self.own(plant) if plant.has_in_own_table(entry) else self.at(entry.path, entry.sql, plant.id)

    def at(self, path: str | None, sql: Sql | None, plant: str) -> list[TableOrigin]:
        if sql is None:
            return list(find_files(str(path)))
        used = parameters_of(sql)
        key = (sql.url, sql.query, plant if "id" in used else None, self._since if "since" in used else None)
        if key not in self._results:
            self._results[key] = query_table(sql, plant, self._since, self._timeout)
        return [self._results[key]]
