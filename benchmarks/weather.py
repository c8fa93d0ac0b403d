"""Fetched weather against the stand-in: beside the same from a file, two models beside one, and with no history.

PVRAY_DATA=... python -m benchmarks.weather [file] [models] [no_history]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import pvray
from pvray.cluster.launch import connect
from tests.synthetic import make_site
from tests.weather.standin import StandIn, made_up, true_table

MOVED = pd.Timedelta(days=2192)
"""Six years, which puts PVOD into the years of the archive."""
STATION = {"capacity_kw": 6600, "latitude": 38.04778, "longitude": 114.95139, "tilt": 33, "azimuth": 180}
COLUMNS = {  # Open-Meteo's name: pvray's, and PVOD's
    "shortwave_radiation": ("ghi", "nwp_globalirrad"),
    "diffuse_radiation": ("dhi", "nwp_diffuse"),
    "temperature_2m": ("temp_air", "nwp_temperature"),
    "relative_humidity_2m": ("relative_humidity", "nwp_humidity"),
    "wind_speed_10m": ("wind_speed", "nwp_windspeed"),
    "wind_direction_10m": ("wind_direction", "nwp_winddirection"),
    "surface_pressure": ("pressure", "nwp_pressure"),
}


def station(name: str = "station00") -> pd.DataFrame:
    table = pd.read_csv(Path(os.environ["PVRAY_DATA"], f"pvod/{name}.csv"), index_col="date_time", parse_dates=True)
    table = table[~table.index.duplicated()].sort_index().tz_localize("UTC").shift(freq=MOVED).rename_axis("time")
    return table.assign(power_kw=1000 * table.power, nwp_diffuse=table.nwp_globalirrad - table.nwp_directirrad)


def served(table: pd.DataFrame):
    """Serve a station's forecasts as the service would: hourly, with radiation as the mean of the hour before."""
    between = (table + table.shift(freq="15min")) / 2
    hourly = between.resample("1h", closed="right", label="right").mean()

    def weather(asked):
        if asked.variable not in COLUMNS:
            return np.nan
        source = hourly if "radiation" in asked.variable else table
        return source[COLUMNS[asked.variable][1]].reindex(pd.to_datetime(asked.time, unit="s", utc=True)).to_numpy()

    return weather


def nrmse(out: Path, table: pd.DataFrame, plant: dict, **source) -> float:
    table.to_csv(out.with_suffix(".csv"))
    content = {
        "plants": [{"id": "plant", "path": str(out.with_suffix(".csv")), **plant}],
        "source": {"time": "time", "power": "power_kw", **source},
        "task": {"issue_at": "10:00", "covers": "next_day"},
    }
    (file := out.with_suffix(".yaml")).write_text(yaml.safe_dump(content))
    run = pvray.run(file, out, families=["lightgbm", "physical"], trials=2, preset="fast", until="backtest")
    return run.leaderboard().set_index("model").nrmse["router"]


def fetched(*models: str) -> list[dict]:
    return [{"provider": "open-meteo", "models": list(models)}]


def file(folder: Path, service: StandIn) -> None:
    table, plant = station(), STATION | {"timezone": "Asia/Shanghai"}
    service.weather, asked = served(table), len(service.requests)
    from_file = nrmse(folder / "file", table, plant, forecast=dict(COLUMNS.values()))
    provided = nrmse(folder / "fetched", table, plant, weather=fetched("icon_global"))
    print(f"nRMSE {from_file:.2f} from the file, {provided:.2f} fetched in {len(service.requests) - asked} requests")


def models(folder: Path, service: StandIn) -> None:
    site, service.weather = make_site(interval_label="ending"), made_up
    plant = site.model_dump(include={"capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"})
    table = true_table(site, "2024-07-01", 365)
    for names in (["icon_global"], ["gfs_global"], ["icon_global", "gfs_global"]):
        score = nrmse(folder / "-".join(names), table, plant, interval_label="ending", weather=fetched(*names))
        print(f"{' and '.join(names)}: nRMSE {score:.2f}")


def no_history(folder: Path, service: StandIn) -> None:
    for plant in pd.read_csv(Path(__file__).parent / "experiments/pvod-plants.csv").itertuples():
        table, parts = station(plant.id), []
        service.weather, position = served(table), (plant.latitude, plant.longitude)
        hours = ((table.power_kw + table.power_kw.shift(freq="-15min")) / 2).resample("1h").mean()
        for now in pd.date_range(table.index[0].ceil("D"), table.index[-1], freq="6D"):
            forecast = pvray.forecast_without_history(position, plant.capacity_kw, tilt=plant.tilt, issued_at=now)
            parts.append(forecast.to_frame().join(hours))
        daylight = pd.concat(parts).dropna().query("power_kw > 0 and forecast_kw > 0")
        error = 100 * (daylight.forecast_kw - daylight.power_kw).abs().mean() / plant.capacity_kw
        coverage = daylight.power_kw.between(daylight["q0.05"], daylight["q0.95"]).mean()
        print(f"{plant.id}: nMAE {error:.1f}, and the 90% band covers {coverage:.0%}")
    service.weather, started = made_up, time.perf_counter()
    command = [sys.executable, "-m", "pvray", "forecast", "--position", "48,11", "--capacity", "10"]
    subprocess.run(command, check=True, capture_output=True)
    print(f"The command takes {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (file, models, no_history)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    chosen = [parts[name] for name in parser.parse_args().parts]
    with tempfile.TemporaryDirectory() as scratch, StandIn() as service, connect(None, Path(scratch, "ray.log")):
        for part in chosen:
            os.environ.update(PVRAY_OPEN_METEO_URL=service.url, PVRAY_CACHE=f"{scratch}/{part.__name__}-cache")
            part(Path(scratch), service)
