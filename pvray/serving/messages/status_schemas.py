"""The body of `GET /v1/status`."""

from datetime import datetime
from typing import Literal

from pvray.serving.messages.schemas import Answer

PlantKind = Literal[
    "measurements", "readings", "files", "database", "latency", "weather", "forecast", "member", "drift"
]
RunKind = Literal["store", "clock", "release", "outbox", "retraining"]


class Trouble(Answer):
    kind: Literal[PlantKind, RunKind]
    message: str


class Energy(Answer):
    """Over the plant's local days. A day that is not known whole is null."""

    today_kwh: float | None
    tomorrow_kwh: float | None
    yesterday_forecast_kwh: float | None
    """As it stood when that day began; where no forecast reached that far, as it was issued during the day."""
    yesterday_measured_kwh: float | None


class PartialEnergy(Answer):
    kwh: float
    unknown_hours: float
    """Of daylight."""


class PlantStatus(Answer):
    plant: str
    run: str
    measurement_at: datetime | None
    """The stamp of the last measured power."""
    measurement_age_seconds: int | None
    delay_seconds: int | None
    """How old the newest measurement usually is when a forecast is issued in daylight."""
    weather_at: datetime | None
    """When the newest run came out; for weather without runs, when it last brought anything new."""
    weather_age_seconds: int | None
    forecast_at: datetime | None
    """The latest issue time."""
    forecast_age_seconds: int | None
    next_forecast_at: datetime | None
    late: bool
    """Whether the latest forecast was made well after its issue time."""
    energy: Energy
    partial_energy: dict[str, PartialEnergy]
    """For each day of `energy` that is null, what is known of it."""
    live_nmae: float | None
    """The router's over the last week, in % of capacity."""
    problems: list[Trouble]


class LastRetraining(Answer):
    at: datetime
    result: Literal["waiting", "running", "promoted", "refused", "skipped", "failed"]
    message: str


class Credit(Answer):
    """What a weather provider's licence asks to be shown."""

    text: str
    url: str
    licence: str
    licence_url: str


class RunStatus(Answer):
    run: str
    version: str
    live: bool
    retention: str | None = None
    retraining: LastRetraining | None = None
    attributions: list[Credit]
    problems: list[Trouble]


class Status(Answer):
    time: datetime
    ok: bool
    """Whether no run and no plant has a problem."""
    runs: list[RunStatus]
    plants: list[PlantStatus]
