"""The plants of an experiment, as the user describes them."""

from pydantic import Field

from pvray.experiment.source import Source
from pvray.site import Azimuth, Latitude, Longitude, Tilt
from pvray.values import Value, ZoneName


class Plant(Value):
    id: str = Field(min_length=1, max_length=64, coerce_numbers_to_str=True)
    path: str
    capacity_kw: float | None = Field(None, gt=0)
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    tilt: Tilt | None = None
    azimuth: Azimuth | None = None
    timezone: ZoneName | None = None
    source: Source = Source()
    """After loading, the experiment's `source` with this plant's own keys laid over it."""
