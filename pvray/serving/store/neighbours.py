"""The store as the source of a forecast's neighbours."""

from pvray.bundle.manifest import Manifest
from pvray.forecasting.neighbours import NeighbourReader
from pvray.serving.store.database import Database
from pvray.serving.store.source import stored


def stored_neighbours(database: Database, manifest: Manifest) -> NeighbourReader:
    return NeighbourReader(manifest, lambda site, span: stored(database, site, span, weather_until=-1))
