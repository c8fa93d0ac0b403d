"""Sun position and clear-sky irradiance on a plant's grid, taken at mid-interval."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from pvray.arrays import Bools, Floats
from pvray.site import Array, DatedArrays, Site, periods

DAYLIGHT_ELEVATION = 3.0
"""Scores cover the intervals whose sun stands higher than this, in degrees."""

_BLOCK = 4096
_BLOCKS_PER_PLANT = 2
_SPARE_BLOCKS = 512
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
    tilt: Floats


def sky(site: Site, start: int, count: int) -> Sky:
    """Return the sky for `count` steps from the stamp `start`, in seconds since 1970.

    It is computed in fixed blocks, so that an interval gets the same bits whichever span asks for it,
    and a server computes each block once.
    """
    first, phase = divmod(start, site.step_seconds)
    blocks = range(first // _BLOCK, (first + max(count, 1) - 1) // _BLOCK + 1)
    offset = first - blocks[0] * _BLOCK
    parts = [_cached_block(_Geometry.of(site), phase, block) for block in blocks]
    columns = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
    return Sky(*columns[:, offset : offset + count].copy())


def is_night(site: Site, elevation: Floats) -> Bools:
    """Mark the intervals in which the sun stays too low for any output."""
    climb = 0.0 if site.interval_label == "instant" else 15 * site.step_seconds / 3600 / 2
    margin = 3.0 if "latitude" in site.estimated else 0.0
    return elevation < -(1.5 + climb + margin)


def on_panel(tilt: float | Floats, cos_incidence: Floats, dni: Floats, ghi: Floats, dhi: Floats) -> Floats:
    """Transpose irradiance to the panel plane under an isotropic sky (Liu and Jordan)."""
    diffuse = pvlib.irradiance.isotropic(tilt, dhi) + pvlib.irradiance.get_ground_diffuse(tilt, ghi, _ALBEDO)
    return np.asarray(dni * np.maximum(cos_incidence, 0) + diffuse)


def panels(arrays: Sequence[Array], zenith: Floats, azimuth: Floats) -> Iterator[tuple[float, Floats, Floats]]:
    """Yield each array's share, and its panels' tilt and azimuth under these positions of the sun."""
    for array in arrays:
        if array.tracking == "single_axis":
            axis = (array.tilt or 0, 180 if array.azimuth is None else array.azimuth)
            turned = pvlib.tracking.singleaxis(
                zenith, azimuth, *axis, array.max_angle or 60, backtrack=bool(array.gcr), gcr=array.gcr or 1
            )
            yield array.share, np.nan_to_num(turned["surface_tilt"]), np.nan_to_num(turned["surface_azimuth"])
        elif array.tracking == "dual_axis":
            yield array.share, np.minimum(zenith, array.max_angle or 75), azimuth
        else:
            yield array.share, np.full_like(zenith, array.tilt), np.full_like(zenith, array.azimuth)


def remember_skies(sites: Iterable[Site]) -> None:
    """Make room in the cache for these plants, so that a server that takes them in turn finds each one's blocks."""
    global _cached_block
    _served.update(map(_Geometry.of, sites))
    if (_cached_block.cache_info().maxsize or 0) < (wanted := _BLOCKS_PER_PLANT * len(_served)):
        _cached_block = lru_cache(maxsize=wanted + _SPARE_BLOCKS)(_block)


class _Geometry(NamedTuple):
    """All that a plant's sky depends on."""

    latitude: float
    longitude: float
    tilt: float
    azimuth: float
    arrays_in_time: DatedArrays
    step_seconds: int
    seconds_to_middle: float

    @classmethod
    def of(cls, site: Site) -> "_Geometry":
        return cls._make(getattr(site, name) for name in cls._fields)


def _block(site: _Geometry, phase: int, block: int) -> Floats:
    stamps = (block * _BLOCK + np.arange(_BLOCK)) * site.step_seconds + phase
    middle = pd.DatetimeIndex((stamps + round(site.seconds_to_middle)).astype("datetime64[s]"), tz="UTC").as_unit("ns")
    sun = pvlib.solarposition.ephemeris(middle, site.latitude, site.longitude)
    zenith, azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    dni_extra = pvlib.irradiance.get_extra_radiation(middle.dayofyear.to_numpy())
    airmass = pvlib.atmosphere.get_relative_airmass(zenith)
    with np.errstate(divide="ignore", invalid="ignore"):
        clear = pvlib.clearsky.ineichen(zenith, airmass, _LINKE_TURBIDITY, dni_extra=dni_extra)
    tilt, cos_incidence = np.empty((2, _BLOCK))
    for arrays, rows in periods(site.arrays_in_time, stamps + site.seconds_to_middle):
        tilt[rows], cos_incidence[rows] = _plane(site, arrays, zenith[rows], azimuth[rows])
    poa = on_panel(tilt, cos_incidence, clear["dni"], clear["ghi"], clear["dhi"])
    columns = Sky(sun["elevation"], azimuth, sun["solar_time"], dni_extra, cos_incidence, clear["ghi"], poa, tilt)
    return np.nan_to_num(np.array(columns, dtype=np.float32))


def _plane(site: _Geometry, arrays: Sequence[Array], zenith: Floats, azimuth: Floats) -> tuple[Floats, Floats]:
    """Return the tilt and the cosine of incidence of one plane that gets as much light as the plant's arrays."""
    project = pvlib.irradiance.aoi_projection
    if not arrays:
        return np.full_like(zenith, site.tilt), project(site.tilt, site.azimuth, zenith, azimuth)
    cos_tilt, cos_incidence = np.zeros((2, len(zenith)))
    for share, tilt, facing in panels(arrays, zenith, azimuth):
        cos_tilt += share * np.cos(np.radians(tilt))
        cos_incidence += share * np.maximum(project(tilt, facing, zenith, azimuth), 0)
    return np.degrees(np.arccos(np.minimum(cos_tilt, 1))), cos_incidence


_served: set[_Geometry] = set()
_cached_block = lru_cache(maxsize=_SPARE_BLOCKS)(_block)
