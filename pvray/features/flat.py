"""The arrays that a set of windows shares."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.data.site.size_changes import SizeChange, size_at
from pvray.features.columns import stack
from pvray.features.layout import SURROUNDINGS, Layout
from pvray.features.recent import daily_names, recent_names
from pvray.features.solar import SITE, SOLAR, site_features
from pvray.features.timeline import Timeline
from pvray.features.weather import weather_names
from pvray.site import Site


def past_names(layout: Layout) -> tuple[str, ...]:
    return ("power", *layout.observed, "clear_power")


class Flat(NamedTuple):
    """Arrays of [time] or [time, feature], with the plants end to end."""

    truth: Floats
    typical: Bools
    night: Bools
    size: Floats
    """The plant's effective capacity, with its stated and found changes, over its site's capacity."""
    limit: Floats
    """The most that it is known to deliver."""
    past: Floats
    delay: Ints
    solar: Floats
    recent: Floats
    daily: Floats
    weather: Floats
    """Longer than the others where forecasts come in runs: each window then has rows of its own."""
    past_forecasts: Floats
    """The weather of each time's last run."""
    site: Floats
    """[plant, feature]"""
    surroundings: Floats
    """[window, SURROUNDINGS], or one row of NaN for all of a plant's windows."""

    @classmethod
    def of(cls, timeline: Timeline, layout: Layout, changes: Sequence[SizeChange]) -> "Flat":
        """Take the columns that the layout reads. `changes` are those of the plant's size that have been found."""
        site, columns, count = timeline.site, timeline.columns, len(timeline)

        def group(prefix: str, names: Sequence[str]) -> Floats:
            return stack(columns, (f"{prefix}.{name}" for name in names), count)

        weather, measured = group("future", weather_names(layout.forecast)), past_names(layout)[:-1]
        return cls(
            truth=columns["truth"],
            typical=columns["typical"],
            night=columns["night"],
            **_size_and_limit(site, changes, timeline.time),
            past=stack(columns, [*(f"past.{name}" for name in measured), "solar.clear_power"], count),
            delay=np.fmax(group("delay", past_names(layout)), 0).astype(np.int16),
            solar=group("solar", SOLAR),
            recent=group("recent", recent_names(layout)),
            daily=group("daily", daily_names(layout)),
            weather=weather,
            past_forecasts=weather,
            site=site_features(site)[None],
            surroundings=stack({}, SURROUNDINGS, 1),
        )

    @classmethod
    def blank(cls, layout: Layout) -> "Flat":
        """Return one row, with the layout's widths."""

        def row(names: Collection[str]) -> Floats:
            return np.zeros((1, len(names)), np.float32)

        past, weather = row(past_names(layout)), row(weather_names(layout.forecast))
        return cls(
            truth=np.zeros(1, np.float32),
            typical=np.zeros(1, bool),
            night=np.zeros(1, bool),
            size=np.ones(1, np.float32),
            limit=np.ones(1, np.float32),
            past=past,
            delay=past.astype(np.int16),
            solar=row(SOLAR),
            recent=row(recent_names(layout)),
            daily=row(daily_names(layout)),
            weather=weather,
            past_forecasts=weather,
            site=row(SITE),
            surroundings=row(SURROUNDINGS),
        )


def _size_and_limit(site: Site, changes: Sequence[SizeChange], time: Ints) -> dict[str, Floats]:
    stated, found = site.stated_size(time), size_at(changes, time)
    growth = stated * np.maximum(found, 1)
    if site.plateau_at is not None:
        seen = np.array([site.plateau_at])
        growth = np.maximum(stated * found / (site.stated_size(seen) * size_at(changes, seen)), 1)
    limit = np.float32(site.limit_kw / site.capacity_kw) * growth
    if site.has_plateau:  # rounded as the truth is, so that a reading at the limit is not above it
        limit = np.float32(site.limit_kw) * growth / np.float32(site.capacity_kw)
    return {"size": stated * found * (site.unit_kw / site.capacity_kw), "limit": limit}
