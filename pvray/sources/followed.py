"""A plant's tables for a service that reads them again and again, and keeps their last days in memory."""

import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from textwrap import shorten

import numpy as np

from pvray.data.parsing import units
from pvray.data.plant_tables import PlantTables
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.weather_sources import forecast_sources, read_stations
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import CURTAILED, WeatherEntry, WeatherFile
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank, Span
from pvray.sources.merge import FOREVER
from pvray.sources.tables import TableSource

logger = logging.getLogger(__name__)

_CUT_SECONDS = 3600  # how far into a table the lack of earlier rows can change its interpolated weather


class FollowedTables(ABC):
    """What cannot be read now costs a warning, and is tried again the next time."""

    kind: str
    """Of problem, in the status."""
    subject: str
    """What could not be read, in a message."""

    def __init__(self, plant: Plant, site: Site) -> None:
        self.plant, self.site = plant, site
        self.has_been_read = False
        self._recent = Contribution(Rank.EXPERIMENT)
        self._since = FOREVER
        """The stamp from which `_recent` is whole."""
        self._until = FOREVER

    def read(self, site: Site, span: Span) -> Contribution:
        """After a table was read whole, the answer has all its rows once, so that an old correction is not lost."""
        since, self._until = span
        self._recent = trimmed(self._recent, site, since)
        try:
            answer = self._update(since)
        except Exception as error:
            if not isinstance(error, UserError):
                logger.exception("The tables of %s could not be read", site.id)
            self._keep(self._table_by_table(since), since)
            trouble = f"{self.subject} could not be read, so older data stands in for it. {shorten(str(error), 400)}"
            answer = self._warned(trouble)
        self._since = max(self._since, since)
        return answer

    @abstractmethod
    def _update(self, since: int) -> Contribution:
        """Bring `_recent` up to date, and return at least that."""

    def _tables(self, since: int) -> PlantTables:
        return PlantTables()

    def _keep(self, read: Contribution, since: int) -> None:
        self._recent = trimmed(read, self.site, since)

    def _warned(self, trouble: str) -> Contribution:
        return self._recent._replace(troubles={**self._recent.troubles, self.kind: trouble})

    def _load(self, plant: Plant, since: int) -> Contribution:
        read = TableSource(plant, self._tables(since)).read(self.site, (since, self._until))
        return _with_whole_start(read, self._recent, self.site)

    def _table_by_table(self, since: int) -> Contribution:
        """Read the meter and each weather table by itself, so that one that is broken holds up no other."""
        plant, site, read = self.plant, self.site, self._recent

        def with_only(*entries: WeatherEntry) -> Plant:
            source = plant.source.model_copy(update={"weather": entries})
            return plant.model_copy(update={"source": source, "timezone": plant.timezone or site.timezone})

        entries = _named_weather(plant)
        separate = [entry for entry in entries if not plant.has_in_own_table(entry)]
        if separate:
            with suppress(Exception):
                own = self._load(with_only(*(entry for entry in entries if entry not in separate)), since)
                read = own._replace(forecasts={**read.forecasts, **own.forecasts})
        grid = Grid.of(site)
        cell = (since - grid.phase) // grid.step
        for entry in separate:
            with suppress(Exception):
                # Others' power is in the unit of the meter's, which is not known without it.
                alone = with_only(entry.model_copy(update={"power_forecasts": {}}))
                stations = list(read_stations(alone, self._tables(since), site.interval_label, units.POWER["kW"]))
                runs = forecast_sources(stations, grid, range(cell, cell + 1), perfect=False, findings=[])
                read = read._replace(forecasts={**read.forecasts, **runs})
        return read


def trimmed(read: Contribution, site: Site, first: int) -> Contribution:
    cell = (first - site.phase_seconds) // site.step_seconds
    forecasts = {name: runs[runs.index.get_level_values("cell") >= cell] for name, runs in read.forecasts.items()}
    return read._replace(measured=read.measured.where(read.measured.time >= first), forecasts=forecasts)


def last_measured(read: Contribution) -> int:
    """Return the last stamp that has a power, or 0."""
    with_power = np.flatnonzero(np.isfinite(read.measured.columns.get("power_kw", [])))
    return int(read.measured.time[with_power].max(initial=0))


def _with_whole_start(new: Contribution, old: Contribution, site: Site) -> Contribution:
    """An export of the last days is cut off at its start, so what was read before that was cut stays as it was."""
    measured, forecasts = new.measured, dict(new.forecasts)
    if len(old.measured.time) and len(measured.time) and old.measured.time[0] < measured.time[0]:
        columns = {name: values.copy() for name, values in measured.columns.items()}
        for name, (value,) in old.measured.on(int(measured.time[0]), site.step_seconds, 1).items():
            if name in columns and name != CURTAILED and not np.isnan(value):
                columns[name][0] = value
        measured = measured._replace(columns=columns)
    for name in forecasts.keys() & old.forecasts.keys():
        cells, old_cells = (read.forecasts[name].index.get_level_values("cell") for read in (new, old))
        if len(cells) and len(old_cells) and old_cells.min() < cells.min():
            start = forecasts[name].index[cells < cells.min() + max(_CUT_SECONDS // site.step_seconds, 1)]
            whole = old.forecasts[name]
            forecasts[name] = whole[whole.index.isin(start)].combine_first(forecasts[name])
    return new._replace(measured=measured, forecasts=forecasts)


def _named_weather(plant: Plant) -> list[WeatherFile]:
    """Return the weather tables under the names that they get by their order, so that any may be left out."""
    count, entries = int(bool(plant.source.forecast or plant.source.power_forecasts)), []
    for entry in plant.source.weather_files:
        if entry.forecast or entry.power_forecasts:
            count += 1
            entry = entry.model_copy(update={"name": entry.name or f"file{count}"})
        entries.append(entry)
    return entries
