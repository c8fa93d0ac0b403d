"""What every source of a plant's data offers. Times are seconds since 1970."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from pvray.data.resampling.merging import WeatherRuns
from pvray.features.timeline import Readings
from pvray.site import Site

NOTHING = Readings(np.zeros(0, np.int64), {})

Span = tuple[int, int]
"""A first and a last stamp on a plant's grid."""


class Rank(IntEnum):
    """Where two sources have a value for the same thing, that of the higher rank counts."""

    TRAINING = 0
    """What an earlier training kept."""
    COPY = 1
    """What the live service has kept of the experiment's tables and providers."""
    EXPERIMENT = 2
    """Those tables and providers, as they are now."""
    POSTED = 3
    REQUEST = 4


class DataSource(Protocol):
    def read(self, site: Site, span: Span) -> "Contribution":
        """Return all that it has within the span, on the site's grid. More does no harm."""


class Contribution(NamedTuple):
    """One source's answer. It is a source itself, for readings that are already at hand."""

    rank: Rank
    measured: Readings = NOTHING
    """`power_kw` and the observed weather. Where a column `curtailed` is not 0, there is no true power."""
    weather: Readings = NOTHING
    """Forecasts under the run's names, each with the time at which it came out if that is known."""
    forecasts: Mapping[str, WeatherRuns] = {}
    """By weather file or weather model, forecasts that have yet to be averaged."""
    troubles: Mapping[str, str] = {}
    """By the status's kind of problem, what could not be read."""

    def read(self, site: Site, span: Span) -> "Contribution":
        return self
