"""A plant's whole history for a retraining, also where it was posted or its export keeps only the last days."""

from contextlib import suppress

import pandas as pd

from pvray.bundle.manifest import Manifest
from pvray.bundle.run_folder import RunFolder
from pvray.data.load import load_recent
from pvray.data.resampling.weather_sources import weather_layout
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import Source, TableLayout, WeatherEntry, WeatherFile
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings, stamps
from pvray.pipeline.dataset import raw_readings
from pvray.serving.live.files import named_weather
from pvray.serving.store.database import Database
from pvray.serving.store.observations import NOTHING, measured_names, newest, recall
from pvray.site import Site
from pvray.storage import Location, partition


def with_all_measurements(
    plant: Plant, manifest: Manifest, previous: RunFolder, database: Database, folder: Location
) -> Plant:
    """Return the plant as it is if its files have them all, or else one that reads a joined copy in `folder`.

    The weather stays that of its files and providers. The store has only the last forecast for each time, and models
    that learned from that would trust the weather more than they may a day ahead.
    """
    if plant.id not in manifest.plants or (ingested := previous.ingested(plant.id)) is None:
        return plant
    site, own = manifest.plants[plant.id].site, pd.DataFrame({"power_kw": []}, stamps(NOTHING.time))
    with suppress(UserError):
        own = load_recent(plant, site).measured
    span = (ingested.first, max(newest(database, site) or 0, ingested.last))
    stored = recall(database, site, "history", span, measured_names(manifest))
    joined = own.combine_first(_table(stored)) if stored.columns else own
    joined = joined.combine_first(_table(raw_readings(previous.read_timeline(ingested), "measured")))
    if joined["power_kw"].count() - own["power_kw"].count() <= DAY // site.step_seconds:
        return plant
    file = folder / f"{partition(plant.id).removeprefix('plant=')}.parquet"
    file.write_parquet(joined.rename_axis("time").reset_index())
    source = _reading_the_copy(plant, site, list(joined))
    return plant.model_copy(update={"path": str(file), "timezone": site.timezone, "source": source})


def _table(readings: Readings) -> pd.DataFrame:
    return pd.DataFrame(dict(readings.columns), stamps(readings.time))


def _reading_the_copy(plant: Plant, site: Site, columns: list[str]) -> Source:
    """The copy has all that was observed. Every forecast is read from where it was, under the name that it had."""
    source = plant.source
    entries: list[object] = []
    ahead = source.model_dump(include={"issued_at", "forecast", "power_forecasts"})
    own: list[WeatherEntry] = [WeatherFile(name="file1", **ahead)] if source.forecast or source.power_forecasts else []
    for entry in (*own, *named_weather(plant)):
        if not isinstance(entry, WeatherFile):
            entries.append(entry)
        elif entry.forecast or entry.power_forecasts:
            layout = weather_layout(plant, entry)
            label = layout.interval_label or (site.interval_label if entry.path in (None, plant.path) else None)
            entries.append(
                layout.model_copy(update={"path": entry.path or plant.path, "observed": {}, "interval_label": label})
            )
    kept = source.model_dump(exclude={*TableLayout.model_fields, "power", "weather"})
    observed = {name: name for name in columns if name != "power_kw"}
    copy = {"time": "time", "interval_label": site.interval_label, "power": {"column": "power_kw", "unit": "kW"}}
    return Source.model_validate(kept | copy | {"observed": observed, "weather": entries})
