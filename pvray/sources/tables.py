"""The tables that the experiment names, read once: files, a database's rows, or a DataFrame."""

from dataclasses import dataclass, field

import numpy as np

from pvray.data.load import load_recent
from pvray.data.plant import PlantData
from pvray.data.plant_tables import PlantTables
from pvray.experiment.plants import Plant
from pvray.experiment.source import CURTAILED
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank, Span


@dataclass(frozen=True)
class TableSource:
    """It raises a `UserError` for a table that cannot be read."""

    plant: Plant
    tables: PlantTables = field(default_factory=PlantTables)

    def read(self, site: Site, span: Span) -> Contribution:
        return from_tables(load_recent(self.plant, site, self.tables))


def from_tables(data: PlantData) -> Contribution:
    measured = Readings.of(data.measured)
    if data.withdrawn is not None:
        # 0 takes back an earlier mark, and NaN says nothing.
        marks = np.where(data.withdrawn, 1, np.where(np.isnan(measured.columns["power_kw"]), np.nan, 0))
        measured = measured._replace(columns={**measured.columns, CURTAILED: marks.astype(np.float32)})
    return Contribution(Rank.EXPERIMENT, measured, forecasts=data.file_runs)
