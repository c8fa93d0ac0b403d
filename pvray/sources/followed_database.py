"""Following a plant whose readings, or some of them, are in a database."""

import numpy as np

from pvray.data.database import parameters_of
from pvray.data.plant_tables import PlantTables, QueryResults
from pvray.experiment.plants import Plant
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.sources.contract import Contribution
from pvray.sources.followed import FollowedTables, last_measured, trimmed
from pvray.sources.merge import overlay

_OVERLAP_SECONDS = DAY
"""How far before its newest measurement a plant is read again. It takes in late rows, and a clock in any zone."""
_CUT_SECONDS = 3600  # a query may begin in the middle of a step, or of a counter's interval
_TIMEOUT_SECONDS = 30


class FollowedDatabase(FollowedTables):
    kind, subject = "database", "The database"

    def __init__(self, plant: Plant, site: Site, results: QueryResults) -> None:
        """Plants that share `results` share their queries, until their owner empties it."""
        super().__init__(plant, site)
        self._results = results

    def _update(self, since: int) -> Contribution:
        read = self._load(self.plant, since)
        self._keep(read, since)
        self._since, self.has_been_read = since, True
        return self._recent if self._is_partial else read

    @property
    def _is_partial(self) -> bool:
        return any("since" in parameters_of(sql) for sql in self.plant.queries())

    def _tables(self, since: int) -> PlantTables:
        return PlantTables(since=self._start(since), timeout=_TIMEOUT_SECONDS, results=self._results)

    def _start(self, since: int) -> int:
        """Return `:since`. It is a whole hour, so that plants which share a query mostly share its rows."""
        newest = max(last_measured(self._recent), since) if since >= self._since else since
        return (newest - _OVERLAP_SECONDS) // 3600 * 3600

    def _keep(self, read: Contribution, since: int) -> None:
        if self._is_partial:
            # The stamps may be up to 14 hours ahead of UTC, or 12 behind, and the database compares them as they are.
            read = self._on_top(trimmed(read, self.site, self._start(since) + 12 * 3600 + _CUT_SECONDS))
        super()._keep(read, since)

    def _on_top(self, new: Contribution) -> Contribution:
        old, step = self._recent, self.site.step_seconds
        forecasts = dict(old.forecasts)
        for name, runs in new.forecasts.items():
            forecasts[name] = runs.combine_first(forecasts[name]) if name in forecasts else runs
        stamps = np.concatenate([old.measured.time, new.measured.time])
        if not len(stamps):
            return old._replace(forecasts=forecasts)
        time = np.arange(stamps.min(), stamps.max() + 1, step)
        under, over = (each.measured.on(int(time[0]), step, len(time)) for each in (old, new))
        return old._replace(measured=Readings(time, overlay(under, over)), forecasts=forecasts)
