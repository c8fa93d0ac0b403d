"""Handing a task to the peers, running each in an environment of its own, and reading their forecasts."""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from kept import Kept

from pvray.features.solar import SOLAR
from pvray.features.timeline import stamps
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.finishing import CORE


class Peer(NamedTuple):
    script: str
    python: str
    packages: tuple[str, ...]


PEERS = {
    "by-hand": Peer("by_hand.py", "python3.11", ("scikit-learn",)),
    "chronos-2-alone": Peer("chronos_alone.py", "python3.11", ("chronos-forecasting>=2.1",)),
    "autogluon": Peer("autogluon_fleet.py", "python3.11", ("autogluon.timeseries==1.6.*",)),
    "openstef": Peer("openstef_ensemble.py", "python3.12", ("openstef[all]==4.*",)),
}


def run_peer(name: str, kept: Kept, environments: Path) -> None:
    """A peer that cannot do a task says why, and is left out of it."""
    peer, environment = PEERS[name], environments / name
    if (kept.folder / "peers" / f"{name}.parquet").exists():
        return
    python = environment / "bin" / "python"
    if not (environment / "installed").exists():
        subprocess.run([peer.python, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "pandas", "pyarrow", *peer.packages], check=True)
        (environment / "installed").touch()
    subprocess.run([python, Path(__file__).parent.parent / "peers" / peer.script, export(kept)], check=False)


def peer_forecasts(kept: Kept) -> dict[str, Prediction]:
    """Return what the peers have handed in, at the levels of `CORE`. A target that one left out counts as zero."""
    windows, forecasts = kept.test_windows, {}
    steps, names = windows.layout.steps, np.array([site.id for site in windows.sites])
    issued_at, time = stamps(windows.issued_at.repeat(steps)), stamps(windows.time().ravel())
    wanted = pd.MultiIndex.from_arrays([names[windows.plant].repeat(steps), issued_at, time])
    for file in sorted((kept.folder / "peers").glob("*.parquet")):
        table = pd.read_parquet(file).set_index(["plant", "issued_at", "time"]).reindex(wanted)
        values = (
            table[["point", *(f"q{level}" for level in CORE)]].to_numpy(np.float32).reshape(len(windows), steps, -1)
        )
        if missing := np.isnan(values[windows.scored(), 0]).sum():
            print(f"{kept.task}: {file.stem} left out {missing} of {windows.scored().sum()} targets")
        values = np.nan_to_num(values)
        forecasts[file.stem] = Prediction(values[..., 0], values[..., 1:]).deliverable(windows)
    return forecasts


def export(kept: Kept) -> Path:
    """Write the task as `peers/exchange.py` reads it. Peers get pvray's cleaned data, position and clear sky."""
    dataset, layout, folder = kept.dataset, kept.spec.layout, kept.folder / "export"
    if (folder / "task.json").exists():
        return folder
    for place in (folder, kept.folder / "peers"):
        place.mkdir(exist_ok=True)
    weather = [
        name for name in weather_names(layout.forecast) if name not in ("sky_index", "sun_power", "diffuse_share")
    ]
    for plant in dataset.plants:
        timeline = dataset.timeline(plant)
        columns = {"power": timeline.columns["truth"]} | _sun(*(timeline.columns[f"solar.{name}"] for name in _SUN))
        columns |= {name: timeline.columns[f"future.{name}"] for name in weather}
        pd.DataFrame(columns, stamps(timeline.time).rename("time")).to_parquet(folder / f"{plant}-history.parquet")
        parts = {False: dataset.training([plant], dataset.test_from), True: dataset.test(timeline)}
        ahead = pd.concat([_ahead(part, weather).assign(test=test) for test, part in parts.items()], ignore_index=True)
        ahead.to_parquet(folder / f"{plant}-ahead.parquet")
    about = {
        "step_seconds": layout.step_seconds,
        "test_from": str(stamps(np.array([dataset.test_from]))[0]),
        "recent_power": layout.recent_power,
        "weather": weather,
        "plants": {name: (plant.site.latitude, plant.site.longitude) for name, plant in dataset.plants.items()},
    }
    (folder / "task.json").write_text(json.dumps(about))
    return folder


_SUN = ("clear_power", "clear_ghi", "elevation")


def _sun(clear_power: np.ndarray, clear_ghi: np.ndarray, elevation: np.ndarray) -> dict[str, np.ndarray]:
    return {"clear_power": clear_power, "clear_ghi": 1000 * clear_ghi, "elevation": elevation}


def _ahead(windows: Windows, weather: list[str]) -> pd.DataFrame:
    layout, index = windows.layout, windows.index
    gap = index["first"] - index["origin"] - 1
    steps = np.arange(-gap.max(), layout.steps)
    window, at = np.nonzero((steps >= -gap[:, None]) & (steps < index["length"][:, None]))
    first_time, known = index["first_time"][window], windows.weather(before=gap.max())[window, at]
    solar = windows.flat.solar[index["first"][window] + steps[at]]
    columns = {
        "issued_at": stamps(windows.issued_at[window]),
        "origin": stamps(first_time - (gap[window] + 1) * layout.step_seconds),
        "time": stamps(first_time + steps[at] * layout.step_seconds),
        "target": steps[at] >= 0,
        **_sun(*(solar[:, SOLAR.index(name)] for name in _SUN)),
    }
    return pd.DataFrame(columns | {name: known[:, weather_names(layout.forecast).index(name)] for name in weather})
