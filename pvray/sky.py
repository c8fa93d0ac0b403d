"""Sun position and clear-sky irradiance on a plant's grid, taken at mid-interval."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from pvray.arrays import Bools, Floats
from pvray.site import Site

DAYLIGHT_ELEVATION = 3.0
"""Scores cover the intervals whose sun stands higher than this, in degrees."""

_BLOCK = 4096
_LINKE_TURBIDITY = 3.0
_ALBEDO = 0.2


class Sky(NamedTuple):
    """One float32 value per interval. Angles are in degrees and irradiance in W/m²."""

    elevation: Floats
    azimuth: Floats
    solar_hour: Floats
    dni_extra: Floats
    cos_incidence: Floats
    clear_ghi: Floats
    clear_poa: Floats


def sky(site: Site, start: int, count: int) -> Sky:
    """Return the sky for `count` steps from the stamp `start`, in seconds since 1970.

    It is computed in fixed blocks, so that an interval gets the same bits whichever span asks for it,
    and a server computes each block once.
    """
    first, phase = divmod(start, site.step_seconds)
    blocks = range(first // _BLOCK, (first + max(count, 1) - 1) // _BLOCK + 1)
    offset = first - blocks[0] * _BLOCK
    columns = np.concatenate([_block(site, phase, block) for block in blocks], axis=1)
    return Sky(*columns[:, offset : offset + count])


def is_night(site: Site, elevation: Floats) -> Bools:
    """Mark the intervals in which the sun stays too low for any output."""
    climb = 0.0 if site.interval_label == "instant" else 15 * site.step_seconds / 3600 / 2
    doubt = 3.0 if "latitude" in site.estimated else 0.0
    return elevation < -(1.5 + climb + doubt)


def on_panel(tilt: float, cos_incidence: Floats, dni: Floats, ghi: Floats, dhi: Floats) -> Floats:
    """Transpose irradiance to the panel plane under an isotropic sky (Liu and Jordan)."""
    diffuse = pvlib.irradiance.isotropic(tilt, dhi) + pvlib.irradiance.get_ground_diffuse(tilt, ghi, _ALBEDO)
    return np.asarray(dni * np.maximum(cos_incidence, 0) + diffuse)


@lru_cache(maxsize=512)
def _block(site: Site, phase: int, block: int) -> Floats:
    stamps = (block * _BLOCK + np.arange(_BLOCK)) * site.step_seconds + phase
    middle = pd.DatetimeIndex((stamps + round(site.seconds_to_middle)).astype("datetime64[s]"), tz="UTC").as_unit("ns")
    sun = pvlib.solarposition.ephemeris(middle, site.latitude, site.longitude)
    zenith, azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    dni_extra = pvlib.irradiance.get_extra_radiation(middle.dayofyear.to_numpy())
    airmass = pvlib.atmosphere.get_relative_airmass(zenith)
    with np.errstate(divide="ignore", invalid="ignore"):
        clear = pvlib.clearsky.ineichen(zenith, airmass, _LINKE_TURBIDITY, dni_extra=dni_extra)
    cos_incidence = pvlib.irradiance.aoi_projection(site.tilt, site.azimuth, zenith, azimuth)
    poa = on_panel(site.tilt, cos_incidence, clear["dni"], clear["ghi"], clear["dhi"])
    columns = Sky(sun["elevation"], azimuth, sun["solar_time"], dni_extra, cos_incidence, clear["ghi"], poa)
    return np.nan_to_num(np.array(columns, dtype=np.float32))
