"""A request for one forecast, and its answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.features.timeline import Readings, stamps
from pvray.models.contract import Explanation
from pvray.site import Site


@dataclass(frozen=True)
class Request:
    """Times are seconds since 1970, on the site's grid. Measurements after the issue time are ignored."""

    site: Site
    issued_at: int
    measured: Readings
    weather: Readings
    model: str | None = None
    """A member to use in place of the router."""
    quantiles: tuple[float, ...] | None = None
    scenarios: bool = False
    explain: bool = False
    recent_errors: Mapping[str, float] = field(default_factory=dict)
    """Members' mean absolute errors of the last three days, per unit of capacity, where known."""


class Share(NamedTuple):
    """A member's part in a forecast, as means over its daytime steps."""

    model: str
    weight: float
    expected_error_kw: float | None


@dataclass(frozen=True)
class Forecast:
    plant: str
    issued_at: pd.Timestamp
    seconds: Ints
    """The targets' stamps, in seconds since 1970."""
    forecast_kw: Floats
    quantiles: Mapping[float, Floats]
    route: tuple[Share, ...]
    warnings: tuple[str, ...]
    version: str
    """Of the bundle."""
    members_kw: Mapping[str, Floats] = field(default_factory=dict)
    """The point forecast of each member that ran."""
    member_intervals_kw: Mapping[str, Floats] = field(default_factory=dict)
    """[2, step], the bounds of its interval that is scored."""
    scenarios: Mapping[str, Floats] = field(default_factory=dict)
    explanations: Mapping[str, list[Explanation]] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """Return the forecast in kW on a UTC index, with the backtest's column names."""
        columns = {"forecast_kw": self.forecast_kw}
        columns |= {quantile_column(level): values for level, values in self.quantiles.items()}
        columns |= {f"scenario_{name}": values for name, values in self.scenarios.items()}
        return pd.DataFrame(columns, index=stamps(self.seconds).rename("time"))


def quantile_column(level: float) -> str:
    return f"q{level:g}"
