"""Each format, as `pvray init` describes it, gives the weather that was written at the time that was meant."""

import json

import numpy as np
import pandas as pd
import pytest

from pvray.cli.data import init
from pvray.data.load import load_plant
from pvray.experiment import load_experiment
from tests.data.samples import findings, load, roof, save

POWER = roof(step="1h")
GHI = (POWER * 100).round(2)
HOUR = pd.Timedelta("1h")


def _lines(template, shift=0):
    return [template.format(t=time + shift * HOUR, ghi=ghi, mj=ghi * 0.0036) for time, ghi in GHI.items()]


def _nasa(standard, unit, rows):
    return [
        "-BEGIN HEADER-", "NASA/POWER Hourly Data",
        f"Dates (month/day/year): 05/13/2024 through 05/15/2024 in {standard}",
        *("Location: Latitude  48.1   Longitude 11.6", f"ALLSKY_SFC_SW_DWN   All Sky Irradiance ({unit})"),
        *("T2M   Temperature at 2 Meters (C)", "PS   Surface Pressure (kPa)", "-END HEADER-"),
        *("YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,T2M,PS", *rows),
    ]  # fmt: skip


def _keyed(values):
    return dict(zip(GHI.index.strftime("%Y%m%d%H"), values, strict=False))


FILES = {
    "NSRDB": (
        "instant",
        [
            "Source,Location ID,Latitude,Longitude,Time Zone,Local Time Zone,"
            "GHI Units,Temperature Units,Pressure Units",
            "NSRDB,42,48.1,11.6,-7,1,w/m2,c,mbar",
            "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,Solar Zenith Angle,Temperature,Pressure",
            *_lines("{t:%Y,%m,%d,%H},0,999,{ghi},50.5,12.5,950", -7),
        ],
    ),
    "PVGIS": (
        "instant",
        [
            *(
                "Latitude (decimal degrees):\t48.100",
                "Longitude (decimal degrees):\t11.600",
                "",
                "month,year",
                "1,2011",
            ),
            *("time(UTC),T2m,G(h),SP", *_lines("{t:%Y%m%d:%H%M},12.5,{ghi},95000.0")),
            *("", "T2m: 2-m air temperature (degree Celsius)", "PVGIS (c) 2001-2024"),
        ],
    ),
    "PVGIS as JSON": (
        "instant",
        {
            "inputs": {"meteo_data": {"radiation_db": "PVGIS-SARAH3"}},
            "outputs": {
                "hourly": [
                    {"time": f"{t:%Y%m%d:%H%M}", "P": 7.5, "G(h)": ghi, "T2m": 12.5, "SP": 95000}
                    for t, ghi in GHI.items()
                ]
            },
        },
    ),
    "NASA POWER": ("beginning", _nasa("UTC", "Wh/m^2", _lines("{t:%Y,%m,%d,%H},{ghi},12.5,95.0"))),
    "NASA POWER in solar time": ("beginning", _nasa("LST", "MJ/hr", _lines("{t:%Y,%m,%d,%H},{mj:.8f},12.5,95.0", 1))),
    "NASA POWER as JSON": (
        "beginning",
        {
            "geometry": {"coordinates": [11.6, 48.1, 520]},
            "properties": {
                "parameter": {"ALLSKY_SFC_SW_DWN": _keyed(GHI), "T2M": _keyed([12.5] * 72), "PS": _keyed([95] * 72)}
            },
            "header": {"time_standard": "UTC"},
            "parameters": {"ALLSKY_SFC_SW_DWN": {"units": "Wh/m^2"}, "PS": {"units": "kPa"}},
        },
    ),
    "Solcast": (
        "ending",
        [
            "PeriodEnd,PeriodStart,Period,AirTemp,ClearskyGhi,Ghi,SurfacePressure",
            *(
                f"{t:%Y-%m-%dT%H:%M:%SZ},{t - HOUR:%Y-%m-%dT%H:%M:%SZ},PT60M,12.5,999,{ghi},950"
                for t, ghi in GHI.items()
            ),
        ],
    ),
    "Open-Meteo": (
        "ending",
        [
            *("latitude,longitude,utc_offset_seconds,timezone", "48.1,11.6,7200,Europe/Berlin", ""),
            *("time,temperature_2m (°F)", "2024-05-16T10:15,99.0", ""),
            "time,shortwave_radiation_icon_seamless (W/m²),temperature_2m_icon_seamless (°F),surface_pressure (hPa)",
            *_lines("{t:%Y-%m-%dT%H:%M},{ghi},54.5,950", 2),
            *("", "time,temperature_2m_max (°F),shortwave_radiation_sum (MJ/m²),rain_sum (mm)"),
            *(f"2024-05-{day},99.0,20.5,0" for day in (13, 14, 15)),
        ],
    ),
}


def _save(folder, content):
    return save(folder, json.dumps(content) if isinstance(content, dict) else "\n".join(content), "weather.txt")


@pytest.mark.parametrize(("label", "content"), FILES.values(), ids=FILES)
def test_init_knows_the_format(tmp_path, label, content):
    files = [save(tmp_path, POWER.tz_convert("Europe/Berlin").tz_localize(None)), _save(tmp_path, content)]
    init(list(map(str, files)), timezone="Europe/Berlin", position="48.1,11.6", out=str(tmp_path / "experiment.yaml"))
    (plant,) = load_experiment(tmp_path / "experiment.yaml").plants
    measured = load_plant(plant, None, None).measured[1:-1]
    # A mean is known when its interval ends.
    np.testing.assert_allclose(measured["ghi"], GHI.shift(int(label == "beginning"))[1:-1], atol=1e-3)
    assert measured["temp_air"].to_numpy() == pytest.approx(12.5)
    assert measured["pressure"].to_numpy() == pytest.approx(950)


def test_an_archive_that_is_given_as_a_forecast_is_called_a_leak(tmp_path):
    entry = {"path": str(_save(tmp_path, FILES["NSRDB"][1]))}
    file = save(tmp_path, POWER)
    assert "NSRDB" in findings(load(file, weather=entry | {"forecast": {"ghi": "GHI"}}))["leak"].message
    assert "leak" not in findings(load(file, weather=entry | {"observed": {"ghi": "GHI"}}))
