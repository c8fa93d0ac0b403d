"""A request for one forecast, and its answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.features.columns import ratio
from pvray.features.timeline import Readings, build_timeline, span_needed, stamps
from pvray.features.windows import Windows
from pvray.models.contract import Explanation
from pvray.routing.adaptation import Adaptation
from pvray.site import Site
from pvray.weather.provider import Attribution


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
    adaptation: Adaptation | None = None
    warnings: tuple[str, ...] = ()
    """What went wrong in gathering the readings. The forecast passes it on."""
    every_member: bool = False
    """Also run the members that were not chosen, if the router goes by their recent errors."""


def windows_of(manifest: Manifest, request: Request, issued_at: Ints | None = None) -> Windows:
    """Build the request's window, or windows at earlier issue times from the same readings."""
    site = request.site
    issued_at = np.array([request.issued_at]) if issued_at is None else issued_at
    measured = request.measured.where(request.measured.time + site.seconds_to_complete <= request.issued_at)
    span = span_needed(site, manifest.task, manifest.cleaning, int(issued_at[0]), int(issued_at[-1]))
    timeline, _ = build_timeline(
        site, measured, _with_mean(request.weather, manifest.spec.layout.sources), span, manifest.cleaning
    )
    return Windows.of(timeline, manifest.spec.layout, manifest.task, issued_at)


def _with_mean(weather: Readings, sources: Sequence[str]) -> Readings:
    """A caller may give each source's irradiance and leave their mean out."""
    given = [weather.columns[f"ghi_{name}"] for name in sources if f"ghi_{name}" in weather.columns]
    if not given or "ghi" in weather.columns:
        return weather
    mean = ratio(np.nansum(given, axis=0), np.isfinite(given).sum(axis=0), 1, np.inf)
    return weather._replace(columns={**weather.columns, "ghi": mean})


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
    adaptation: Adaptation | None
    unadapted_kw: Floats
    unadapted_interval_kw: Floats
    """[2, step], the router's 90% interval before the adaptation; NaN where another model answered."""
    members_kw: Mapping[str, Floats] = field(default_factory=dict)
    """The point forecast of each member that ran."""
    member_intervals_kw: Mapping[str, Floats] = field(default_factory=dict)
    """[2, step], the bounds of its interval that is scored."""
    scenarios: Mapping[str, Floats] = field(default_factory=dict)
    explanations: Mapping[str, list[Explanation]] = field(default_factory=dict)
    site: Site | None = None
    attributions: tuple[Attribution, ...] = ()
    """The credit that the weather's licence asks for, wherever the forecast is shown."""

    def adaptation_note(self) -> str | None:
        """Say in a sentence what the plant's record changed."""
        if not (self.adaptation and self.route):
            return None
        days, moved = self.adaptation.days, self.forecast_kw - self.unadapted_kw
        return (
            f"The misses of {days} earlier day{'s' * (days != 1)} moved the forecast by {moved.min():+.3g} to "
            f"{moved.max():+.3g} kW, and made its intervals {self.adaptation.stretch:.2f} times as wide."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the forecast in kW on a UTC index, with the backtest's column names."""
        columns = {"forecast_kw": self.forecast_kw}
        columns |= {quantile_column(level): values for level, values in self.quantiles.items()}
        columns |= {f"scenario_{name}": values for name, values in self.scenarios.items()}
        return pd.DataFrame(columns, index=stamps(self.seconds).rename("time"))


def quantile_column(level: float) -> str:
    return f"q{level:g}"
