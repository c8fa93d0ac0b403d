"""The tables that the experiment names, read once: files, a database's rows, or a DataFrame."""

import time
from dataclasses import dataclass, field

import numpy as np

from pvray.data.gathering import moment
from pvray.data.load import load_recent
from pvray.data.plant import PlantData
from pvray.data.plant_tables import PlantTables
from pvray.experiment.plants import Plant
from pvray.experiment.source import CURTAILED
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank, Span

_FEW_ROWS = 3


@dataclass(frozen=True)
class TableSource:
    """It raises a `UserError` for a table that cannot be read."""

    plant: Plant
    tables: PlantTables = field(default_factory=PlantTables)

    def read(self, site: Site, span: Span) -> Contribution:
        read = from_tables(load_recent(self.plant, site, self.tables))
        return _without_stray_end(read, min(span[1], int(time.time()) + DAY))


def from_tables(data: PlantData) -> Contribution:
    measured = Readings.of(data.measured)
    if data.withdrawn is not None:
        # 0 takes back an earlier mark, and NaN says nothing.
        marks = np.where(data.withdrawn, 1, np.where(np.isnan(measured.columns["power_kw"]), np.nan, 0))
        measured = measured._replace(columns={**measured.columns, CURTAILED: marks.astype(np.float32)})
    strays = [finding.message for finding in data.findings if finding.kind == "stray"]
    troubles = {"readings": strays[0]} if strays else {}
    return Contribution(Rank.EXPERIMENT, measured, forecasts=data.file_runs, troubles=troubles)


def _without_stray_end(read: Contribution, future: int) -> Contribution:
    """Leave out what follows a gap, if it lies in the `future`, or is a few values a month or more after the rest."""
    stamps = read.measured.time[np.isfinite(read.measured.columns["power_kw"])]
    gaps, following = np.diff(stamps), np.arange(len(stamps) - 1, 0, -1)
    is_stray = ((gaps > 2 * DAY) & (stamps[1:] > future)) | ((gaps > 30 * DAY) & (following <= _FEW_ROWS))
    if not is_stray.any():
        return read
    last, stray = stamps[is_stray.argmax() : is_stray.argmax() + 2]
    trouble = f"A row dated {moment(stray)} is set aside. Correct it or delete it."
    return read._replace(measured=read.measured.where(read.measured.time <= last), troubles={"readings": trouble})
