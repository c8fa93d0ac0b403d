"""The store as a source of a plant's data: its copy of the experiment's tables and providers, and what was posted."""

import numpy as np

from pvray.experiment.source import CURTAILED
from pvray.features.timeline import Readings
from pvray.serving.store import observations, weather_runs
from pvray.serving.store.database import Database
from pvray.site import Site
from pvray.sources.contract import NOTHING, Contribution, Rank, Span
from pvray.sources.merge import FOREVER, known_at, overlay


def stored(database: Database, site: Site, span: Span, weather_until: int = FOREVER) -> list[Contribution]:
    """Return what the store has within a span, with the weather only for the stamps up to `weather_until`."""
    readings = observations.recall(database, site, span)
    copied, posted = readings.get("copied", NOTHING), readings.get("posted", NOTHING)
    if "history" in readings:
        posted = _with_unsorted(readings["history"], copied, posted)
    if weather_until < span[0]:
        return [Contribution(Rank.COPY, copied), Contribution(Rank.POSTED, posted)]
    runs = weather_runs.recall(database, site, (span[0], min(span[1], weather_until)))
    undated = readings.get("weather", NOTHING)
    return [
        Contribution(Rank.COPY, weather=undated.where(undated.time <= weather_until)),
        Contribution(Rank.COPY, copied, runs.get("copied", NOTHING)),
        Contribution(Rank.POSTED, posted, runs.get("posted", NOTHING)),
    ]


def stored_measurements(database: Database, site: Site, span: Span) -> Readings:
    """Return the measurements that the store has within a span, however soon they came and whatever was planned."""
    site = site.model_copy(update={"availability": ()}) if site.availability else site
    return known_at(FOREVER, stored(database, site, span, weather_until=-1), site, span, None).measured


def _with_unsorted(unsorted: Readings, copied: Readings, posted: Readings) -> Readings:
    """What formats 1 and 2 kept counts as posted, until the plant's tables give a value of their own."""
    columns = dict(unsorted.columns)
    for name in columns.keys() & copied.columns.keys() - {CURTAILED}:
        columns[name] = np.where(np.isnan(copied.columns[name]), columns[name], np.nan)
    return Readings(unsorted.time, overlay(columns, dict(posted.columns)))
