"""A request for one forecast, and its answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import UserError
from pvray.features.neighbours.clearness import Clearness
from pvray.features.neighbours.surroundings import surroundings
from pvray.features.new_plant import sized_by_history
from pvray.features.schedule import DAY, on_grid
from pvray.features.sizes import with_sizes
from pvray.features.timeline import Readings, Timeline, TimelineInputs, build_timelines, span_needed, stamps
from pvray.features.windows import Windows
from pvray.forecasting.totals import quantile_column, totals_table
from pvray.forecasting.trajectories import Steps, trajectories_of, trajectory_columns
from pvray.models.contract import Explanation
from pvray.routing.adaptation import Adaptation
from pvray.routing.dependence import Dependence
from pvray.routing.error_correlation import TotalsPlan
from pvray.site import Site
from pvray.values import format_amount
from pvray.weather.provider import Attribution


@dataclass(frozen=True)
class Request:
    """Times are seconds since 1970, on the site's grid. Measurements that arrive later are ignored."""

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
    sizes: SizeRecord | None = None
    """From the plant's last forecast, for a caller whose history does not reach back to the end of the run's data."""
    neighbours: tuple[Clearness, ...] | None = None
    """From a `NeighbourReader`. None leaves it to a server to add its store's."""
    is_update: bool = False
    """Whether a schedule issues it between its issue times on purpose, for a new weather run."""
    trajectories: int | None = None


def windows_of(manifest: Manifest, request: Request, issued_at: Ints | None = None) -> Windows:
    """Build the request's window, or windows at earlier issue times from the same readings."""
    return windows_and_sizes(manifest, request, issued_at)[0]


def windows_and_sizes(
    manifest: Manifest, request: Request, issued_at: Ints | None = None
) -> tuple[Windows, SizeRecord]:
    """Also return the record of the plant's size, carried on over all the days that the readings add to it."""
    inputs = _timeline_inputs(manifest, request, issued_at)
    return _opened(manifest, request, inputs, build_timelines([inputs], manifest.cleaning)[0])


def batch_windows(manifest: Manifest, requests: Sequence[Request]) -> tuple[Windows, tuple[SizeRecord, ...]]:
    """Return a window and a record of size for each request, with their timelines built together."""
    inputs = [_timeline_inputs(manifest, request, None) for request in requests]
    built = zip(requests, inputs, build_timelines(inputs, manifest.cleaning), strict=True)
    parts, sizes = zip(*(_opened(manifest, *each) for each in built), strict=True)
    return Windows.join(parts), sizes


def _timeline_inputs(manifest: Manifest, request: Request, issued_at: Ints | None) -> TimelineInputs:
    site, layout, now = request.site, manifest.spec.layout, request.issued_at
    issued_at = np.array([now]) if issued_at is None else issued_at
    measured = request.measured.where(request.measured.time + site.seconds_to_arrive <= now)
    if not manifest.has_learned(site.id) and manifest.sizes_new_plants and layout.recent_power:
        site = sized_by_history(site, measured, now)
    start, end = span_needed(site, manifest.task, manifest.cleaning, int(issued_at[0]), int(issued_at[-1]))
    if site.rules.follows_size and len(measured.time):
        unseen = int(on_grid(site, np.array(max(_known_sizes(manifest, request).until - DAY, measured.time.min()))))
        start = min(start, unseen)
    return TimelineInputs(site, measured, request.weather, (start, end), issued_at)


def _known_sizes(manifest: Manifest, request: Request) -> SizeRecord:
    plant = request.site.id
    return request.sizes or (manifest.plants[plant].sizes if plant in manifest.plants else SizeRecord())


def _opened(
    manifest: Manifest, request: Request, inputs: TimelineInputs, timeline: Timeline
) -> tuple[Windows, SizeRecord]:
    site, issued_at = inputs.site, inputs.issued_at
    assert issued_at is not None
    timeline = with_sizes(timeline, _known_sizes(manifest, request), request.issued_at)
    windows = Windows.of(timeline, manifest.spec.layout, manifest.task, issued_at)
    if request.neighbours:
        windows = windows.with_surroundings(surroundings(site, request.neighbours, issued_at))
    return windows, timeline.sizes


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
    sizes: SizeRecord | None = None
    step_correlation: float = TotalsPlan().across_steps
    if_available: "Forecast | None" = None
    """Where a planned outage or derating lowers this forecast, what the whole plant would give."""
    dependence: Dependence | None = TotalsPlan().dependence
    trajectories_asked: int | None = None
    reason: str = ""
    """Which members ran and why, in plain words."""

    def adaptation_note(self) -> str | None:
        """Say in a sentence what the plant's record changed."""
        if not (self.adaptation and self.route):
            return None
        days, moved = self.adaptation.days, self.forecast_kw - self.unadapted_kw
        least, most = ("+" * (kw > 0) + format_amount(kw) for kw in (float(moved.min()), float(moved.max())))
        return (
            f"The misses of {days} earlier day{'s' * (days != 1)} moved the forecast by {least} to "
            f"{most} kW, and made its intervals {self.adaptation.stretch:.2f} times as wide."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the forecast in kW on a UTC index, with the backtest's column names."""
        columns = {"forecast_kw": self.forecast_kw}
        columns |= {quantile_column(level): values for level, values in self.quantiles.items()}
        columns |= {f"scenario_{name}": values for name, values in self.scenarios.items()}
        if self.trajectories_asked:
            columns |= trajectory_columns(self.trajectories())
        return pd.DataFrame(columns, index=stamps(self.seconds).rename("time"))

    def trajectories(self, n: int | None = None) -> Floats:
        """Return equally likely courses of the power in kW, as [trajectory, step].

        `n` is how many: up to 1,000, and by default as many as the request asked for. Row k belongs with row k of
        every other plant's forecast of this issue time, so `north.trajectories(50) + south.trajectories(50)` are
        trajectories of the two together.
        """
        count = self.trajectories_asked if n is None else n
        if count is None:
            raise UserError("trajectories: say how many, like trajectories(100).")
        return trajectories_of(steps_of([self]), list(self.quantiles), self.dependence, count)

    def daily_energy(self) -> pd.DataFrame:
        """Return the kWh of each local day that the forecast covers whole, on an index of the days' starts."""
        table = totals_of([self], plan_of(self))
        return table.set_index("time").drop(columns=["name", "span", "issued_at"])


def plan_of(forecast: Forecast) -> TotalsPlan:
    return TotalsPlan(dependence=forecast.dependence, across_steps=forecast.step_correlation)


def derated(forecast: Forecast) -> Forecast:
    """Lower a forecast of the whole plant to its site's availability."""
    site, time = forecast.site, forecast.seconds
    if site is None or not site.availability or (site.available_share(time) == 1).all():
        return forecast
    return replace(
        forecast,
        forecast_kw=site.derated(time, forecast.forecast_kw),
        quantiles={level: site.derated(time, kw) for level, kw in forecast.quantiles.items()},
        unadapted_kw=site.derated(time, forecast.unadapted_kw),
        scenarios={name: site.derated(time, kw) for name, kw in forecast.scenarios.items()},
        if_available=forecast,
    )


def totals_of(forecasts: Sequence[Forecast], plan: TotalsPlan) -> pd.DataFrame:
    """Total each plant's days, and the steps and days of each group whose plants were all issued at one time."""
    if len(levels := {tuple(each.quantiles) for each in forecasts}) != 1:
        raise UserError("Totals need one or more forecasts, all with the same quantiles.")
    plants: dict[str, list[Forecast]] = {}
    for each in sorted({(each.plant, each.issued_at): each for each in forecasts}.values(), key=lambda f: f.issued_at):
        plants.setdefault(each.plant, []).append(each)
    return totals_table(map(steps_of, plants.values()), plan, levels.pop()).drop(columns="actual_kwh")


def steps_of(forecasts: Sequence[Forecast]) -> Steps:
    assert forecasts[0].site is not None
    parts = [
        (
            np.full(len(f.seconds), int(f.issued_at.timestamp())),
            f.seconds,
            f.forecast_kw,
            np.column_stack(list(f.quantiles.values())),
        )
        for f in forecasts
    ]
    issued_at, time, point, quantiles = map(np.concatenate, zip(*parts, strict=True))
    return Steps(forecasts[0].site, issued_at, time, point, quantiles, point * np.nan)
