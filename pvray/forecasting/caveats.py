"""What a user should know about one forecast: every way in which it had less than it should."""

from collections.abc import Iterator, Mapping

import numpy as np

from pvray.arrays import Bools
from pvray.bundle.manifest import Manifest
from pvray.data.quality.summary import size_message
from pvray.data.site.size_changes import SizeRecord
from pvray.features.schedule import DAY, issue_times
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.routing.ensemble import STANDBYS
from pvray.routing.snow import snow_risk

_GAPPY = 0.2


def caveats(
    manifest: Manifest, window: Windows, failed: list[str], answered: Mapping[str, Bools], sizes: SizeRecord
) -> Iterator[str]:
    """Yield the warnings for a set that holds one window. `answered` has each member's steps."""
    site, issued_at = window.sites[window.plant[0]], int(window.issued_at[0])
    plant = manifest.plants.get(site.id)
    if plant is None and (named := [n for n, steps in answered.items() if n not in STANDBYS and steps.any()]):
        yield f"{site.id} is new to this bundle, so {named[0]} has not learned from it."
    elif plant is None:
        yield f"{site.id} is new to this bundle, so its forecast comes from the physical model or persistence."
    elif plant.perfect_weather:
        yield "The models learned from observed weather in place of forecasts, so the intervals are too narrow."
    if plant and window.layout.recent_power:
        yield from _history(window)
        yield from (size_message(site, change) for change in sizes.settled(issued_at)[-1:] if change.size != 1)
    if (risk := snow_risk(window)[0]).any():
        yield f"The band allows for snow on the panels, or an outage, {_when(window, risk > 0)}."
    yield from _weather(window, plant.forecast if plant else (), answered)
    for name in failed:
        yield f"The member {name} could not answer, so others took its place."
    if not len(issue_times(manifest.task, site, issued_at, issued_at)):
        yield "issued_at is not one of the task's issue times, so the backtest does not vouch for this forecast."


def _history(window: Windows) -> Iterator[str]:
    origin, per_day = int(window.index["origin"][0]), DAY // window.layout.step_seconds
    week = slice(origin - 7 * per_day + 1, origin + 1)
    daytime = ~window.flat.night[week]
    missing = np.isnan(window.flat.past[week, 0]) & daytime
    site = window.sites[window.plant[0]]
    late = (
        round(float(window.lead_hours()[0, 0] - window.hours_ahead()[0, 0]) * 3600)
        >= site.latency_seconds + site.step_seconds
    )
    if not daytime.any():
        return
    if missing.sum() == daytime.sum():
        yield "history has no valid power in the 7 days before issued_at, so recent behaviour is not used."
    elif missing.sum() > _GAPPY * daytime.sum():
        yield f"history is short or has gaps: {missing.sum() / daytime.sum():.0%} of the last 7 days' power is missing."
    elif missing[-1] or late:
        yield "history lacks a valid power for the last step before issued_at."


def _weather(window: Windows, variables: tuple[str, ...], answered: Mapping[str, Bools]) -> Iterator[str]:
    daytime = window.daytime()[0]
    missing_weather = window.lacks_weather()[0] & daytime
    if missing_weather.any():
        name = next(name for name, steps in answered.items() if (steps & missing_weather).any())
        how = (
            "persistence forecasts those steps" if "persistence" in name else f"{name} forecasts those steps without it"
        )
        yield f"weather is missing {_when(window, missing_weather)}, so {how}."
    elif variables and np.isnan(window.weather(before=window.layout.steps_per_day)[0, 0]).all():
        yield "weather does not cover the history, so the forecast is not corrected for the weather's recent errors."
    missing = np.isnan(window.weather()[0]) & (daytime & ~missing_weather)[:, None]
    for name, gaps in zip(weather_names(window.layout.forecast), missing.T, strict=True):
        if name in variables and gaps.any():
            yield f"weather.{name} is missing {_when(window, gaps)}."


def _when(window: Windows, steps: Bools) -> str:
    first, last = window.time()[0, steps][[0, -1]].astype("datetime64[s]")
    return f"for {steps.sum()} daytime steps from {first}Z to {last}Z"
