"""Power over time, free of any interval label, from which means and energies over other periods are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.schedule import DAY, on_grid
from pvray.models.levels import at_levels
from pvray.site import Site
from pvray.sky import is_night, sky
from pvray.values import zone


class Curve(NamedTuple):
    """A forecast's or a meter's power in kW, on the plant's stamps."""

    seconds: Ints
    kw: Floats
    quantiles: Mapping[float, Floats] = {}
    issued_at: int = 0


@dataclass(frozen=True)
class Profile:
    """Mean power in kW over consecutive steps, NaN where it is unknown. Times are seconds since 1970."""

    timezone: str
    start: int
    step: int
    kw: Floats
    end: int
    """Of the last step that was given. Nights after it are known all the same."""
    issued_at: int = 0
    quantiles: Mapping[float, Floats] = field(default_factory=dict)
    limit_kw: float = np.inf

    @classmethod
    def of(cls, site: Site, curves: Sequence[Curve], since: int) -> "Profile":
        """Join curves from `since` on, each later one over the earlier ones. A night that none covers is zero.

        An instant value stands for the step around it, which keeps the energy that the backtest would add up.
        """
        step, newest = site.step_seconds, curves[-1]
        first = int(on_grid(site, np.array([since]))[0]) - step
        last = int(newest.seconds[-1])
        count = (max(last, first) - first + DAY) // step + 1
        levels = list(newest.quantiles)
        values = np.full((1 + len(levels), count), np.nan)
        for curve in curves:
            row = (curve.seconds - first) // step
            given = np.array([curve.kw, *(_at_level(curve.kw, curve.quantiles, level) for level in levels)])
            keep = (row >= 0) & (row < count) & np.isfinite(curve.kw)
            values[:, row[keep]] = given[:, keep]
        values[:, np.isnan(values[0]) & is_night(site, sky(site, first, count).elevation)] = 0
        to_start = round(site.seconds_to_middle - step / 2)
        quantiles = dict(zip(levels, values[1:], strict=True))
        end = last + to_start + step
        # A plant that has grown goes beyond its site's limit, but never beyond one that was stated.
        limit = min(np.nanmax(values, initial=site.limit_kw), site.stated_limit_kw(newest.seconds).max())
        return cls(site.timezone, first + to_start, step, values[0], end, newest.issued_at, quantiles, float(limit))

    def present(self, now: int) -> int:
        """A forecast that has run out is shown from its issue time: its stamps say that it is old."""
        return now if now < self.end else self.issued_at

    def means(self, edges: Ints, level: float | None = None) -> Floats:
        """Return the mean power between each two edges, or NaN unless all of that period is known."""
        kw = self.kw if level is None else np.clip(_at_level(self.kw, self.quantiles, level), 0, self.limit_kw)
        own = self.start + self.step * np.arange(len(kw) + 1)
        energy, known = (
            np.diff(np.interp(edges, own, np.cumulative_sum(part * self.step, include_initial=True)))
            for part in (np.nan_to_num(kw), np.isfinite(kw))
        )
        return np.where(known > np.diff(edges) - 0.5, np.maximum(energy, 0) / np.diff(edges), np.nan)

    def energy(self, start: int, end: int) -> float | None:
        """In kWh, or None unless all of the span is known."""
        (kw,) = self.means(np.array([start, end]))
        return round(float(kw) * (end - start) / 3600, 4) if np.isfinite(kw) else None

    def periods(
        self, now: int, seconds: int, until: int | None = None, level: float | None = None
    ) -> tuple[Ints, Floats]:
        """Return the starts and mean powers of the known periods, from the one that holds `now` to the last given."""
        end = self.end if until is None else min(self.end, until)
        edges = np.arange(now - now % seconds, end + seconds, seconds)
        kw = self.means(edges, level) if len(edges) > 1 else np.zeros(0)
        return edges[:-1][np.isfinite(kw)], kw[np.isfinite(kw)]


def local_day(timezone: str, moment: int, ahead: int = 0) -> tuple[int, int]:
    """Return the start and end of the day that lies `ahead` days from the one that holds `moment`."""
    return span_of(timezone, datetime.fromtimestamp(moment, zone(timezone)).date() + timedelta(ahead))


def span_of(timezone: str, day: date) -> tuple[int, int]:
    start, end = (int(datetime.combine(day + timedelta(days), time(), zone(timezone)).timestamp()) for days in (0, 1))
    return start, end


def _at_level(kw: Floats, quantiles: Mapping[float, Floats], level: float) -> Floats:
    """With fewer than two quantiles there is nothing to interpolate, and the point forecast stands in."""
    if level in quantiles or len(quantiles) < 2:
        return quantiles.get(level, kw)
    return at_levels(np.column_stack(list(quantiles.values())), list(quantiles), [level])[:, 0]
