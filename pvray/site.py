"""What is known about a plant once its history has been read."""

from typing import Annotated, Literal

from pydantic import Field

from pvray.values import Duration, Value, ZoneName

IntervalLabel = Literal["instant", "beginning", "ending"]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Tilt = Annotated[float, Field(ge=0, le=90)]
Azimuth = Annotated[float, Field(ge=0, le=360)]


def usual_orientation(latitude: float) -> dict[str, float]:
    """Return the tilt and azimuth that are assumed where nothing tells them: towards the equator."""
    return {"tilt": min(abs(latitude), 30.0), "azimuth": 180.0 if latitude >= 0 else 0.0}


class Site(Value):
    """A plant's size, place and clock. Angles are in degrees, azimuth clockwise from north."""

    id: str
    capacity_kw: float = Field(gt=0)
    """What power and scores are divided by."""
    limit_kw: float = Field(gt=0)
    """The most that a forecast may promise: the capacity, or more where the history shows more."""
    latitude: Latitude
    longitude: Longitude
    tilt: Tilt
    azimuth: Azimuth
    timezone: ZoneName
    step: Duration
    interval_label: IntervalLabel
    phase_seconds: int = 0
    """The grid's stamps are this far past a multiple of the step since 1970, as hourly data in UTC+9:30 is."""
    estimated: tuple[str, ...] = ()
    """The fields that were learned from the history because the user gave none."""
    power_forecasts: tuple[str, ...] = ()
    """The names of other forecasters of its power."""

    @property
    def step_seconds(self) -> int:
        return round(self.step.total_seconds())

    @property
    def seconds_to_middle(self) -> float:
        """How far the middle of an interval lies after its stamp."""
        return {"instant": 0.0, "beginning": 0.5, "ending": -0.5}[self.interval_label] * self.step_seconds

    @property
    def seconds_to_complete(self) -> int:
        """How long after its stamp a measurement is known."""
        return self.step_seconds if self.interval_label == "beginning" else 0
