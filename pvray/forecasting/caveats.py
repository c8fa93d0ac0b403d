"""What a user should know about a forecast: every way in which it had less than it should."""

from collections.abc import Iterator, Mapping
from datetime import timedelta

import numpy as np

from pvray.arrays import Bools
from pvray.bundle.manifest import Manifest
from pvray.data.quality.summary import size_message
from pvray.data.site.size_changes import SizeRecord
from pvray.features.schedule import issue_times
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.routing.ensemble import STANDBYS
from pvray.routing.snow import snow_risk
from pvray.site import Site
from pvray.values import format_duration, listed
from pvray.weather.provider import AGE

_GAPPY = 0.2
_NO_PAST_WEATHER = (
    "weather does not cover the history, so the forecast is not corrected for the weather's recent errors."
)


class Caveats:
    """What the windows lack is looked up for all of them at once."""

    def __init__(self, manifest: Manifest, windows: Windows) -> None:
        self._manifest, self._windows, layout = manifest, windows, windows.layout
        daytime, weather = windows.daytime(), np.isnan(windows.weather(before=layout.steps_per_day))
        self._snowy, self._without_weather = snow_risk(windows) > 0, windows.lacks_weather() & daytime
        self._gaps_a_day_before = weather[:, 0]
        self._weather_gaps = weather[:, layout.steps_per_day :] & (daytime & ~self._without_weather)[..., None]
        self._seconds_late = np.rint((windows.lead_hours() - windows.hours_ahead())[:, 0].astype(float) * 3600)

    def of(
        self, at: int, failed: list[str], answered: Mapping[str, Bools], sizes: SizeRecord, is_update: bool
    ) -> Iterator[str]:
        """Yield the warnings of one window. `answered` has each member's steps."""
        manifest, windows = self._manifest, self._windows
        site, issued_at = windows.sites[windows.plant[at]], int(windows.issued_at[at])
        plant = manifest.plants[site.id] if manifest.has_learned(site.id) else None
        if plant is None and (named := [n for n, steps in answered.items() if n not in STANDBYS and steps.any()]):
            yield f"{site.id} is new to this bundle, so {', '.join(named)} could learn only from other plants."
        elif plant is None:
            yield f"{site.id} is new to this bundle, so its forecast comes from the physical model or persistence."
        elif plant.perfect_weather:
            yield "The models learned from observed weather in place of forecasts, so the intervals are too narrow."
        if plant and windows.layout.recent_power:
            yield from self._history(at, site)
            yield from (size_message(site, change) for change in sizes.settled(issued_at)[-1:] if change.size != 1)
        if (snowy := self._snowy[at]).any():
            yield f"The band allows for snow on the panels, or an outage, {self._when(at, snowy)}."
        yield from self._weather(at, plant.forecast if plant else (), answered)
        for name in failed:
            yield f"The member {name} could not answer, so others took its place."
        if not is_update and not len(issue_times(manifest.task, site, issued_at, issued_at)):
            yield "issued_at is not one of the task's issue times, so the backtest does not vouch for this forecast."

    def _history(self, at: int, site: Site) -> Iterator[str]:
        windows, origin = self._windows, int(self._windows.index["origin"][at])
        week = slice(origin - 7 * windows.layout.steps_per_day + 1, origin + 1)
        daytime = ~windows.flat.night[week]
        # What was measured in a planned outage is left out on purpose.
        stamps = int(windows.issued_at[at]) - site.seconds_to_arrive - site.step_seconds * np.arange(len(daytime))[::-1]
        if not daytime.any() or (site.availability and (site.available_share(stamps) < 1).any()):
            return
        missing = np.isnan(windows.flat.past[week, 0]) & daytime
        behind = (self._seconds_late[at] - site.latency_seconds) // site.step_seconds * site.step_seconds
        if (share := np.count_nonzero(missing) / np.count_nonzero(daytime)) == 1:
            yield "history has no valid power in the 7 days before issued_at, so recent behaviour is not used."
        elif share > _GAPPY:
            yield f"history is short or has gaps: {share:.0%} of the last 7 days' power is missing."
        elif missing[-1] or behind > site.step_seconds:  # many a healthy meter is one step behind
            span = format_duration(timedelta(seconds=int(behind))) if behind > site.step_seconds else "step"
            yield f"history lacks a valid power for the last {span} before issued_at."

    def _weather(self, at: int, variables: tuple[str, ...], answered: Mapping[str, Bools]) -> Iterator[str]:
        if (missing := self._without_weather[at]).any():
            team = [name for name, steps in answered.items() if (steps & missing).any()]
            how = f"{listed(team)} {'forecasts' if len(team) == 1 else 'forecast'} those steps without it"
            how = "persistence forecasts those steps" if all("persistence" in name for name in team) else how
            yield f"weather is missing {self._when(at, missing)}, so {how}."
        elif variables and self._gaps_a_day_before[at].all():
            yield _NO_PAST_WEATHER
        names, gaps = weather_names(self._windows.layout.forecast), self._weather_gaps[at]
        for column in np.flatnonzero(gaps.any(axis=0)):
            if names[column] in variables and names[column] != AGE:
                yield f"weather.{names[column]} is missing {self._when(at, gaps[:, column])}."

    def _when(self, at: int, steps: Bools) -> str:
        first, last = self._windows[at : at + 1].time()[0, steps][[0, -1]].astype("datetime64[s]")
        return f"for {steps.sum()} daytime steps from {first}Z to {last}Z"
