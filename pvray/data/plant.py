"""One plant's data as it leaves reading."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from pvray.arrays import Bools
from pvray.experiment.source import Conventions
from pvray.site import Site
from pvray.values import Value

_URGENT = (
    "clock", "weather_clock", "capacity", "implausible", "leak", "azimuth", "tracking", "battery", "size_change",
    "unit_change", "export_limit",
)  # fmt: skip


class Finding(Value):
    """Something wrong or surprising in a plant's data."""

    kind: str
    rows: int
    message: str
    """A sentence for the user, with the setting that repairs it where there is one."""

    @property
    def urgent(self) -> bool:
        """Whether it casts doubt on every forecast of the plant."""
        return self.kind in _URGENT


@dataclass(frozen=True)
class PlantData:
    """Values are in standard units (kW, W/m², °C, m/s, hPa, %), with codes for no value and impossible weather as NaN.

    Power is otherwise as read: screening comes later.
    """

    site: Site
    measured: pd.DataFrame
    """`power_kw` and the observed weather, on a regular UTC index named `time`; NaN where there is no value."""
    weather: pd.DataFrame
    """The forecast weather, indexed by `time` on the same grid. It may reach past the measurements.

    Where the source has issue times there is an `issued_at` column, and a time appears once per run.
    """
    findings: tuple[Finding, ...] = ()
    perfect_weather: bool = False
    """Whether observed weather stands in for a forecast, which every score must then say."""
    sources: tuple[str, ...] = ()
    """Where the forecast `ghi` is the mean of several sources, their names."""
    file_runs: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """What `weather` was merged from: each file's forecasts."""
    conventions: tuple[Conventions, ...] = ()
    """How the plant's own table is written, and then each of its weather tables."""
    withdrawn: Bools | None = None
    """For each row of `measured`, whether the table says that it has no true power: it was curtailed, or left blank."""
    own_zone: str | None = None
    """The zone that the table itself names for its stamps."""
