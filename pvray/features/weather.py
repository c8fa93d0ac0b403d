"""Features of the weather at one time: irradiance moved to the panel plane, and clear-sky indices."""

from collections.abc import Collection, Mapping

import numpy as np
import pvlib

from pvray.arrays import Floats
from pvray.experiment.source import POWER_FORECAST
from pvray.features.columns import Columns
from pvray.site import Sites, any_of, of_each
from pvray.sky import Sky, on_panel

ANOMALIES = ("temp_air", "pressure", "relative_humidity")
"""The variables that are compared with the last week's."""

_POWER_PER_KELVIN = -0.004
_KELVIN_PER_SUN = 28.0
MEAN_DISTANCE_DAY = 91  # from the sun
TWILIGHT = 20.0  # W/m², added to a clear-sky divisor so that indices stay bounded at dawn


def weather_names(variables: Collection[str]) -> tuple[str, ...]:
    """Name what `weather_features` makes of these variables."""
    names = [name for name in variables if name != "wind_direction"]
    if "wind_direction" in variables:
        names += ["wind_east", "wind_north"]
    if _has_parts_of_ghi(names):
        names += ["ghi"]
    if has_irradiance(names):
        names += ["sky_index", "sun_power"]
    if "ghi" in names:
        names += ["diffuse_share"]
    return tuple(names)


def has_irradiance(variables: Collection[str]) -> bool:
    return "ghi" in variables or "poa_global" in variables or _has_parts_of_ghi(variables)


def _has_parts_of_ghi(variables: Collection[str]) -> bool:
    return "ghi" not in variables and "dhi" in variables and ("dni" in variables or "direct_irradiance" in variables)


def weather_features(sites: Sites, sky: Sky, weather: Mapping[str, Floats]) -> Columns:
    """`sky_index` is irradiance over its clear-sky value; `sun_power` is the power per unit that it should give."""
    if _has_parts_of_ghi(weather):
        direct = weather.get("direct_irradiance")
        direct = weather["dni"] * np.maximum(np.sin(np.radians(sky.elevation)), 0) if direct is None else direct
        weather = {**weather, "ghi": direct + weather["dhi"]}
    site, features = any_of(sites), dict(weather)
    for name in weather:
        if name.startswith("ghi_"):  # of another place or another provider
            features[name] = np.minimum(weather[name] / (sky.clear_ghi + TWILIGHT), 2)
    for name in (POWER_FORECAST + name for name in site.power_forecasts):
        if name in weather:
            capacity_kw = np.asarray(of_each(sites, lambda site: site.capacity_kw), weather[name].dtype)
            features[name] = np.maximum(weather[name], 0) / capacity_kw
    if "wind_direction" in features:
        direction = np.radians(features.pop("wind_direction"))
        speed = weather.get("wind_speed", 1.0)
        features |= {"wind_east": speed * np.sin(direction), "wind_north": speed * np.cos(direction)}
    if "ghi" in weather:
        ghi = np.maximum(weather["ghi"], 0)
        dni, dhi = split_irradiance(sky, weather)
        tilt = sky.tilt if site.arrays else of_each(sites, lambda site: site.tilt)
        poa = on_panel(tilt, sky.cos_incidence, dni, ghi, dhi)
        features["sky_index"] = np.minimum(ghi / (sky.clear_ghi + TWILIGHT), 2)
        features["diffuse_share"] = (dhi + 1) / (ghi + 1)
    elif "poa_global" in weather:
        poa = np.maximum(weather["poa_global"], 0)
        features["sky_index"] = np.minimum(poa / (sky.clear_poa + TWILIGHT), 2)
    else:
        return features
    temp_cell = np.nan_to_num(weather.get("temp_air", np.nan), nan=20.0) + _KELVIN_PER_SUN * poa / 1000
    features["sun_power"] = pvlib.pvsystem.pvwatts_dc(poa, temp_cell, 1.0, _POWER_PER_KELVIN)
    return features


def split_irradiance(sky: Sky, weather: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """Return (dni, dhi) from whichever part of `ghi` is given, else by Erbs (doi:10.1016/0038-092X(82)90302-4)."""
    ghi = np.maximum(weather["ghi"], 0)
    cos_zenith = np.maximum(np.sin(np.radians(sky.elevation)), 0.065)
    dhi = np.where(ghi == 0, 0, np.nan)
    known = {
        "direct_irradiance": lambda direct: ghi - direct,
        "dni": lambda dni: ghi - dni * cos_zenith,
        "dhi": lambda diffuse: diffuse,
    }
    for name, diffuse_from in known.items():
        if name in weather:
            dhi = np.where(np.isnan(weather[name]), dhi, np.clip(diffuse_from(weather[name]), 0, ghi))
    if (unknown := np.isnan(dhi) & (ghi > 0)).any():
        dhi[unknown] = pvlib.irradiance.erbs(ghi[unknown], 90 - sky.elevation[unknown], MEAN_DISTANCE_DAY)["dhi"]
    return np.minimum((ghi - dhi) / cos_zenith, sky.dni_extra * 0.8), dhi
