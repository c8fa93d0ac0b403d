"""Small plants for the tests of reading, made up from pvlib's clear sky."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pvlib

from pvray.data.load import load_plant, read_power
from pvray.data.plant import PlantData
from pvray.experiment.plants import Plant

MUNICH = {"latitude": 48.1, "longitude": 11.6, "tilt": 30, "azimuth": 180}


def roof(
    start: str = "2024-05-13", days: int = 3, step: str = "15min", tracking: str = "", **place: float
) -> pd.Series:
    """Return the power in kW of a 10 kW roof under passing clouds, at instants in UTC."""
    place = MUNICH | place
    time = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, inclusive="left")
    time = time.tz_localize("UTC").rename("time")
    sun = pvlib.solarposition.ephemeris(time, place["latitude"], place["longitude"])
    zenith = sun["apparent_zenith"]
    clear = pvlib.clearsky.simplified_solis(90 - zenith)
    if tracking == "single_axis":
        turned = pvlib.tracking.singleaxis(zenith, sun["azimuth"], max_angle=60, backtrack=False)
        place |= {"tilt": turned["surface_tilt"], "azimuth": turned["surface_azimuth"]}
    elif tracking == "dual_axis":
        place |= {"tilt": zenith.clip(upper=75), "azimuth": sun["azimuth"]}
    poa = pvlib.irradiance.get_total_irradiance(place["tilt"], place["azimuth"], zenith, sun["azimuth"], **clear)
    rng = np.random.default_rng(0)
    clouds = np.minimum(1, rng.uniform(0.4, 1.4, days)).repeat(len(time) // days) * rng.uniform(0.95, 1, len(time))
    return (poa["poa_global"].fillna(0) * clouds * 0.009).round(4).rename("power_kw")


def save(folder: Path, content: str | bytes | pd.DataFrame | pd.Series, name: str = "roof.csv") -> Path:
    file = folder / name
    file.parent.mkdir(parents=True, exist_ok=True)
    text = content if isinstance(content, str | bytes) else content.to_csv()
    file.write_bytes(text.encode() if isinstance(text, str) else text)
    return file


def plant_at(path: Path | str, plant: dict[str, Any] | None = None, **source: Any) -> Plant:
    """Describe the Munich roof; `plant` overrides its keys."""
    keys = {"id": "roof", "path": str(path), "capacity_kw": 10, "timezone": "UTC", **MUNICH, **(plant or {})}
    return Plant.model_validate(keys | {"source": source})


def load(
    path: Path | str,
    plant: dict[str, Any] | None = None,
    resolution: timedelta | None = None,
    until: datetime | None = None,
    **source: Any,
) -> PlantData:
    return load_plant(plant_at(path, plant, **source), resolution, until)


def power_in(path: Path | str, **source: Any) -> pd.Series:
    _, output = read_power(plant_at(path, **source))
    return pd.Series(output.kw, output.grid.index(output.cells), name="power_kw")


def assert_same(read: pd.Series, written: pd.Series) -> None:
    assert read.index.equals(written.index)
    np.testing.assert_allclose(read, written, rtol=1e-9, atol=1e-9)


def findings(data: PlantData) -> dict[str, Any]:
    return {finding.kind: finding for finding in data.findings}
