"""Features that follow from the clock and the plant's place alone."""

from typing import Any, TypeVar

import numpy as np

from pvray.arrays import Floats
from pvray.features.columns import Columns
from pvray.site import Site
from pvray.sky import Sky

SOLAR = ("clear_power", "clear_ghi", "elevation", "cos_incidence", "sun_east", "sun_north", "hour_sin", "hour_cos")
SITE = ("latitude", "longitude", "tilt", "panel_east", "panel_north", "log_capacity")

ArrayOrTensor = TypeVar("ArrayOrTensor", bound=Any)


def index_scale(clear_power: ArrayOrTensor) -> ArrayOrTensor:
    """Return what power is divided by to give its clear-sky index. The addend keeps the index bounded at dawn."""
    return clear_power + 0.05


def solar_features(sky: Sky) -> Columns:
    """`clear_power` is the clear-sky irradiance on the panel plane in kW/m², and so roughly power per unit."""
    hour, azimuth = sky.solar_hour * np.float32(np.pi / 12), np.radians(sky.azimuth)
    return {
        "clear_power": sky.clear_poa / 1000,
        "clear_ghi": sky.clear_ghi / 1000,
        "elevation": sky.elevation,
        "cos_incidence": sky.cos_incidence,
        "sun_east": np.sin(azimuth),
        "sun_north": np.cos(azimuth),
        "hour_sin": np.sin(hour),
        "hour_cos": np.cos(hour),
    }


def site_features(site: Site) -> Floats:
    """Return the values of `SITE`."""
    azimuth = np.radians(site.azimuth)
    values = [site.latitude, site.longitude, site.tilt, np.sin(azimuth), np.cos(azimuth), np.log10(site.unit_kw)]
    return np.array(values, dtype=np.float32)
