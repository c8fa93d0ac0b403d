"""The bodies of requests and answers, from which the OpenAPI document is made."""

from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from pvray.experiment.task import Level
from pvray.models.contract import Explanation
from pvray.routing.adaptation import CELLS
from pvray.serving.limits import MAX_FLEET, MAX_ROWS, MAX_TIME_LENGTH
from pvray.site import Azimuth, Latitude, Longitude, Tilt
from pvray.values import ZoneName

Time = Annotated[str, Field(max_length=MAX_TIME_LENGTH, json_schema_extra={"format": "date-time"})]
TimeList = Annotated[list[Time], Field(max_length=MAX_ROWS, fail_fast=True)]
ValueList = Annotated[list[float | None], Field(max_length=MAX_ROWS, fail_fast=True)]
Identifier = Annotated[str, Field(min_length=1, max_length=256)]
Levels = Annotated[list[Level], Field(min_length=1, max_length=199)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class TimeColumns(Body):
    """Columns of equal length, named as in the experiment file. A gap is null."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ValueList]

    time: TimeList
    """On the plant's grid and with a zone, in any order."""


class WeatherColumns(TimeColumns):
    """Weather forecasts, as columns of equal length that are named as in the experiment file."""

    issued_at: TimeList | None = None
    """For forecasts that come in runs. The newest run that was out at the issue time is used."""


class NewSite(Body):
    """A plant that the run was not trained on."""

    capacity_kw: float = Field(ge=0.001, le=1e8)
    latitude: Latitude
    longitude: Longitude
    tilt: Tilt | None = None
    """By default the latitude, and 30° at most."""
    azimuth: Azimuth | None = None
    """Clockwise from north; by default towards the equator."""
    timezone: Annotated[ZoneName, Field(max_length=64)] | None = None
    """By default that of the run's first plant."""


class AdaptationBody(Body):
    """What the plant's last eight weeks of scored forecasts change in the router's blend."""

    days: int = Field(ge=0, le=100)
    """Those that had a scored forecast."""
    shifts: list[Annotated[float, Field(ge=-1, le=1)]] = Field(min_length=CELLS, max_length=CELLS)
    """Added to the clear-sky index, by time of day and forecast index."""
    stretch: float = Field(ge=0.1, le=10)
    """Multiplies each quantile's distance from the median."""


class ForecastRequest(Body):
    plant: Identifier
    issued_at: Time
    history: TimeColumns | None = None
    """`power_kw`, observed weather, and `curtailed`, not 0 where output was held down.

    What is left out comes from the stored observations.
    """
    weather: WeatherColumns | None = None
    """For the targets. Past weather that is left out comes from the store."""
    neighbours: Annotated[dict[Identifier, TimeColumns], Field(max_length=MAX_FLEET)] | None = None
    """Other plants' histories by their ids, for a run that uses neighbours; by default the stored observations."""
    run: Identifier | None = None
    """By default the first run that has the plant."""
    site: NewSite | None = None
    model: Identifier | None = None
    """A member to use in place of the router. Such a forecast is not recorded."""
    quantiles: Levels | None = None
    scenarios: bool = False
    trajectories: int | None = None
    """How many equally likely courses of the power to add, up to 1,000. They are not recorded."""
    explain: bool = False
    recent_errors: Annotated[dict[Identifier, Annotated[float, Field(ge=0, le=100)]], Field(max_length=100)] | None = (
        None
    )
    """Members' mean absolute errors of the last three days, per unit of capacity; by default the live ones."""
    adaptation: AdaptationBody | None = None
    """That of an earlier answer, to repeat it; by default the live one."""
    record: bool = True
    """False leaves no trace in the store, for trying things out."""


class FleetRequest(Body):
    requests: list[ForecastRequest] = Field(min_length=1, max_length=MAX_FLEET, fail_fast=True)


class Observations(Body):
    plant: Identifier
    history: TimeColumns | None = None
    weather: WeatherColumns | None = None
    run: Identifier | None = None
    """By default every run that has the plant."""
    record: bool = True
    """False checks the body and stores nothing, for trying things out."""


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class ShareBody(Answer):
    """A member's part in a forecast, as means over its daytime steps."""

    model: str
    weight: float
    expected_error_kw: float | None


class Energies(Answer):
    """Totals in kWh. Their bands allow for how errors go together, so they are narrower than summed quantiles."""

    time: list[datetime]
    forecast_kwh: list[float]
    quantiles: dict[str, list[float]]


class GroupInfo(Answer):
    name: str
    run: str
    plants: list[str]


class GroupAnswer(GroupInfo):
    issued_at: datetime
    steps: Energies
    daily_energy: Energies
    warnings: dict[str, list[str]]
    """Of the plants that have any."""
    trajectories: list[list[float]] | None = Field(None, exclude_if=lambda trajectories: trajectories is None)
    """Where they were asked for: the sums of its plants' trajectories, in kW."""


class WholePlant(Answer):
    forecast_kw: list[float]
    quantiles: dict[str, list[float]]
    unadapted_kw: list[float]


class ForecastAnswer(Answer):
    plant: str
    run: str
    version: str
    """Of the bundle that made every number here."""
    issued_at: datetime
    time: list[datetime]
    forecast_kw: list[float]
    quantiles: dict[str, list[float]]
    daily_energy: Energies | None = None
    """Each local day that is covered whole, stamped at its start. Forecasts recorded by an earlier pvray lack it."""
    route: list[ShareBody]
    """Empty at night, when no member has to run."""
    reason: str = ""
    """Which members ran and why, in plain words. Forecasts recorded by an earlier pvray lack it."""
    adaptation: AdaptationBody | None
    """Null until a forecast of this version has been scored."""
    unadapted_kw: list[float]
    """The forecast before the adaptation."""
    warnings: list[str]
    if_available: WholePlant | None = None
    """Where a planned outage or derating lowers the forecast, what the whole plant would give."""
    late: bool = False
    """Whether the schedule made it well after its issue time."""
    scenarios: dict[str, list[float]] = {}
    trajectories: list[list[float]] = []
    """In kW. Trajectory k belongs with trajectory k of every other plant at this issue time."""
    explanations: dict[str, list[Explanation]] = {}


class Problem(Answer):
    detail: str


class Failure(Problem):
    index: int
    """The request's position in the call."""
    plant: str


class FleetAnswer(Answer):
    forecasts: list[ForecastAnswer]
    errors: list[Failure]


class Receipt(Answer):
    plant: str
    runs: list[str]
    history_rows: int
    weather_rows: int
    warnings: list[str] = []
    """Why readings were set aside, if any were."""


class PlantInfo(Answer):
    id: str
    run: str
    version: str
    capacity_kw: float
    latitude: float
    longitude: float
    timezone: str
    step: str
    interval_label: str
    task: dict[str, Any]
    history: list[str]
    """The columns that its models learned from."""
    weather: list[str]
    members: list[str]


class Score(Answer):
    """In %: errors of capacity, and coverage of the targets. A member is scored where it was chosen."""

    model: str
    days: int
    targets: int
    nmae: float
    nrmse: float
    coverage: float | None
    reference_nmae: float | None
    """Out of fold, in training."""


class PeriodTotals(Answer):
    """Over all the steps that have a forecast and a measurement. A plant is long where it gave more than forecast."""

    start: datetime
    end: datetime
    steps: int
    measured_mwh: float
    long_mwh: float
    short_mwh: float


class LiveScores(Answer):
    plant: str
    run: str
    version: str
    until: datetime | None
    """The scores cover the week of issue times up to this one."""
    interval: tuple[float, float]
    """The quantiles between which a measurement counts as covered."""
    scores: list[Score]
    period: PeriodTotals | None = Field(None, exclude_if=lambda period: period is None)
    """Where one was asked for. `scores` are then of that period, and of all versions."""
    warnings: list[str]


class Standing(Answer):
    plant: str
    runs: list[str]
    in_service: bool
    groups: list[str]


class DayAnswer(Answer):
    """Mean power over the steps that begin at `time`; null where it is not known. Only a single plant has a band."""

    day: date
    timezone: str
    time: list[datetime]
    step_seconds: int
    forecast_kw: list[float | None]
    low_kw: list[float | None]
    high_kw: list[float | None]
    measured_kw: list[float | None]
    warnings: list[str]
