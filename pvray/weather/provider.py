"""What a weather service has to offer. Times are seconds since 1970.

A provider gives hourly rows. Each has a `time`, the `issued_at` by which its values had been published, and a
`series`: rows of one series may be interpolated between, as those of one run may. Values are in standard units.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider

HOUR = 3600
DAY = 86400
ROW = ["series", "time"]
"""The columns that tell one row from another."""

AGE = "age_hours"
"""The variable that tells models how long before its time a value's run had started."""

HOUR_ENDING = frozenset({"ghi", "dni", "dhi", "precipitation", "snowfall"})
"""These are means or sums over the hour before their time. All other variables are instants."""

Position = tuple[float, float]
"""Latitude and longitude."""


class Attribution(NamedTuple):
    """What the data's licence asks to be shown wherever the data is."""

    text: str
    url: str
    licence: str
    licence_url: str


class Period(NamedTuple):
    """The weather that some forecasts can depend on."""

    first: int
    last: int
    known_by: int
    """The last of their issue times."""
    lead_seconds: int
    """The most by which a time that they read lies after their issue time."""


class Query(NamedTuple):
    """One request's worth of rows, for any number of positions."""

    first: int
    last: int
    series: range
    weight: float
    """How many calls the service counts for each position."""


class Unavailable(UserError):
    """A failure that may pass."""

    def __init__(
        self, problem: str, fix: str, wait_seconds: float = 0, *, of_one_model: bool = False, hung: bool = False
    ) -> None:
        """`fix` is for someone who has given a command. A service tries again by itself."""
        super().__init__(f"{problem} {fix}")
        self.problem = problem
        self.wait_seconds, self.of_one_model, self.hung = wait_seconds, of_one_model, hung


class WeatherModel(ABC):
    """One weather model, as one service offers it."""

    name: str
    variables: tuple[str, ...]
    identity: str
    """All that decides its answers, and no secret. Models with the same identity share their cache."""
    spacing: float
    """Positions are rounded to this many degrees, so that neighbours share a request."""
    cycle_seconds: int
    """From one run to the next."""
    delay_seconds: int
    """From a run's start until it is published."""
    is_by_run = False
    """Whether each run takes a call of its own."""
    is_extra = False
    """Whether it only adds fresher runs to another offer of the same model, so that some of them will do."""
    is_only_live = False
    """Whether training did without it, so that the newest run will do."""

    def nothing(self) -> pd.DataFrame:
        """Return an answer without rows."""
        index = pd.MultiIndex.from_arrays([np.zeros(0, np.int64)] * len(ROW), names=ROW)
        return pd.DataFrame(index=index, columns=list(self.variables), dtype=np.float32)

    @abstractmethod
    def schedule(self, period: Period) -> pd.DataFrame:
        """List the `series`, `time` and `issued_at` of the rows that the period needs."""

    @abstractmethod
    def queries(self, rows: pd.DataFrame) -> list[Query]:
        """Cover some of a schedule's rows with few requests."""

    @abstractmethod
    def ask(self, query: Query, positions: Sequence[Position], timeout: float) -> list[pd.DataFrame]:
        """Make one request, and return each position's variables, indexed by `ROW`. It may raise `Unavailable`."""


class Provider(ABC):
    most_weight: ClassVar[float]
    """Of one request."""

    def __init__(self, entry: WeatherProvider) -> None:
        self.entry = entry

    @abstractmethod
    def models(self, position: Position, live: bool) -> list[WeatherModel]:
        """Return the entry's models, or good ones for the position. Raise a `UserError` for a wrong entry.

        A model may be there twice, where one offer has its history and another its newest runs.
        """

    @abstractmethod
    def attributions(self) -> list[Attribution]: ...

    @abstractmethod
    def service(self) -> str:
        """Name whoever counts the calls."""

    @abstractmethod
    def advice(self, position: Position, lead_seconds: int) -> list[str]:
        """Say which models do not reach this far ahead, and which other one is worth having."""

    @abstractmethod
    def why_empty(self) -> str:
        """Say what to check when the answers hold only nulls."""

    @abstractmethod
    def limits(self) -> dict[int, float]:
        """Return the weight that may be spent in periods of so many seconds."""

    @abstractmethod
    def warning(self, weight: float) -> str | None:
        """Say what to do about a fetch of this weight, if it cannot be done in a day."""
