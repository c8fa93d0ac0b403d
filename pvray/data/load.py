"""From a plant's entry in the experiment to its data."""

import hashlib
import io
from datetime import datetime, timedelta

import pandas as pd

from pvray.data.plant import PlantData
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.site import Site
from pvray.storage import Location
from pvray.values import zone


def check_plant(plant: Plant) -> None:
    """Raise a `UserError` for what can be seen without reading the plant's files in full."""
    if not Location.of(plant.path).exists():
        raise UserError(f"{plant.path}: no such file. Check the path of plant {plant.id}.")


def fingerprint(plant: Plant) -> str:
    """Hash the content of a plant's files and its settings, wherever the files lie."""
    settings = plant.model_dump_json(exclude={"path"}).encode()
    return hashlib.sha256(settings + Location.of(plant.path).read_bytes()).hexdigest()


def load_plant(plant: Plant, resolution: timedelta | None, learn_until: datetime | None) -> PlantData:
    """Read a plant's files. What is learned from measured values uses only those before `learn_until`."""
    source, file = plant.source, Location.of(plant.path)
    table = file.read_parquet() if file.name.endswith(".parquet") else pd.read_csv(io.BytesIO(file.read_bytes()))
    time = pd.DatetimeIndex(pd.to_datetime(table[source.time]), name="time")
    time = time if time.tz else time.tz_localize(zone(source.timezone or plant.timezone or "UTC"))
    table = table.set_index(time.tz_convert("UTC")).sort_index(kind="stable")
    table = table[~table.index.duplicated(keep="last")]
    step = resolution or table.index.to_series().diff().median().to_pytimedelta()
    table = table.asfreq(step)
    power = table[source.power.column] * {"W": 0.001, "kW": 1, "MW": 1000}[source.power.unit or "kW"]
    measured = pd.DataFrame({"power_kw": power} | {name: table[column] for name, column in source.observed.items()})
    weather = pd.DataFrame({name: table[column] for name, column in source.forecast.items()}, index=table.index)
    peak = float(power[: learn_until or power.index[len(power) * 4 // 5]].quantile(0.999))
    capacity = plant.capacity_kw or peak
    site = Site(
        id=plant.id,
        capacity_kw=capacity,
        limit_kw=max(capacity, peak),
        timezone=plant.timezone or "UTC",
        step=step,
        interval_label=source.interval_label,
        **plant.model_dump(include={"latitude", "longitude", "tilt", "azimuth"}),
    )
    return PlantData(site, measured.astype(float), weather.astype(float))
