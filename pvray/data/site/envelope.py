"""Fit a position and an orientation to the clear-sky envelope of a plant's own history.

The results are effective values: they reproduce the plant's clear days, with its shading and its clock's errors, and
need not be where it stands.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pvlib import atmosphere, clearsky, irradiance, solarposition

from pvray.arrays import Floats
from pvray.data.parsing.stamps import DAY
from pvray.site import Array, usual_orientation
from pvray.sky import on_panel, panels

_BLOCK_DAYS = 14
_MOST_BLOCKS = 26
_TURBIDITY = 3.0
_FAR_BETTER = 0.4
_CLEARLY_BETTER = 0.6
_LEAST_STANDING = 0.25


def solar_noon(middles: Floats, power: Floats) -> float:
    """Return the time of day round which output centres, in seconds after midnight UTC."""
    turn = (np.nan_to_num(power).clip(min=0) * np.exp(2j * np.pi * middles / DAY)).sum()
    return float(np.angle(turn) / (2 * np.pi) * DAY % DAY)


def fit_position(middles: Floats, power: Floats, known: dict[str, float]) -> dict[str, float]:
    """Return `latitude`, `longitude`, `tilt` and `azimuth`, fitting those that are not `known`.

    `middles` are the intervals' in seconds since 1970, and `power` is a share of the plant's peak.
    """
    from scipy.optimize import least_squares

    seconds, envelope = _envelope(middles, power)
    greenwich, declination, extra = _sun(seconds)
    # With the square root, dawn and dusk, which fix the position, count as much as noon.
    target = np.sqrt(envelope + 0.005)

    def angles(x: Floats) -> dict[str, float]:
        tilt, azimuth = min(float(np.hypot(x[2], x[3])), 90), float(np.degrees(np.arctan2(x[2], x[3])) % 360)
        return {"latitude": x[0], "longitude": (x[1] + 180) % 360 - 180, "tilt": tilt, "azimuth": azimuth} | known

    def misfit(x: Floats, start: Floats) -> Floats:
        at = angles(x)
        array = Array.model_construct(tilt=at["tilt"], azimuth=at["azimuth"])  # the optimiser may try any value
        clear = _clear_sky(greenwich, declination, extra, at["latitude"], at["longitude"], [array])
        residual = np.sqrt(np.minimum(x[4] * clear / 1000, envelope.max()) + 0.005) - target
        # A slight pull to the start settles what a short history leaves open.
        return np.append(residual, (x - start)[:4] * 0.001)

    longitude = known.get("longitude", 180 - solar_noon(middles, power) / 240)
    latitudes = [known["latitude"]] if "latitude" in known else [35.0, -30.0]
    starts = [np.array([lat, longitude, 0.0, -np.copysign(25.0, lat), 1.0]) for lat in latitudes]
    bounds = ([-90, -400, -90, -90, 0.2], [90, 400, 90, 90, 10])
    fits = [
        least_squares(
            misfit, x, bounds=bounds, args=(x,), loss="soft_l1", f_scale=0.05, x_scale=[10, 2, 10, 10, 0.2], ftol=1e-4
        )
        for x in starts
    ]
    best = min(fits, key=lambda fit: fit.cost)
    return {key: round(float(value), 2) for key, value in angles(best.x).items()} | known


def faces_away(middles: Floats, power: Floats, position: tuple[float, float], arrays: Sequence[Array]) -> bool:
    """Tell whether fixed arrays that face the opposite way would explain the plant's clear days far better."""
    seconds, envelope = _envelope(middles, power)
    sun = _sun(seconds)
    stated, opposite = (_misfit(envelope, _clear_sky(*sun, *position, own)) for own in (arrays, turned_round(arrays)))
    return opposite < _FAR_BETTER * stated


def turned_round(arrays: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(array.model_copy(update={"azimuth": ((array.azimuth or 0) + 180) % 360}) for array in arrays)


def standing_share(middles: Floats, power: Floats, position: tuple[float, float], arrays: Sequence[Array]) -> float:
    """Return the share of the trackers that seems to stand still, or 0 if the clear days leave that in doubt."""
    seconds, envelope = _envelope(middles, power)
    sun = _sun(seconds)
    moving, standing = (_clear_sky(*sun, *position, own) for own in (arrays, partly_standing(arrays, 1, position[0])))
    shares = np.linspace(0, 1, 21)
    misfits = [_misfit(envelope, (1 - share) * moving + share * standing) for share in shares]
    best = round(float(shares[np.argmin(misfits)]), 2)
    return best if best >= _LEAST_STANDING and min(misfits) < _CLEARLY_BETTER * misfits[0] else 0.0


def partly_standing(arrays: Sequence[Array], share: float, latitude: float) -> tuple[Array, ...]:
    """Fix this share of the trackers in the usual orientation."""
    tracked = sum(array.share for array in arrays if array.tracking)
    rest = (array.model_copy(update={"share": array.share * (1 - share * bool(array.tracking))}) for array in arrays)
    fixed = Array.model_validate({"share": min(share * tracked, 1), **usual_orientation(latitude)})
    return (*(array for array in rest if array.share), fixed)


def _misfit(envelope: Floats, clear: Floats) -> float:
    """Return the squared error at the best scale. A limit flattens the top."""
    scaled = np.minimum(np.geomspace(0.5, 8, 120)[:, None] * clear / 1000, envelope.max())
    return float(np.square(envelope - scaled).sum(axis=1).min())


def _sun(seconds: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the hour angle at Greenwich, the declination and the irradiance above the atmosphere."""
    day = pd.DatetimeIndex(seconds.astype("datetime64[s]")).dayofyear.to_numpy()
    greenwich = 2 * np.pi * ((seconds + 60 * solarposition.equation_of_time_spencer71(day)) % DAY / DAY - 0.5)
    return greenwich, solarposition.declination_spencer71(day), irradiance.get_extra_radiation(day)


def _envelope(middles: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Return a high quantile of the power for each time of day and fortnight, and the times they stand for."""
    step = middles[1] - middles[0]
    per_day, stride = round(DAY / step), max(1, round(900 / step))
    per_block = per_day * _BLOCK_DAYS
    seconds, envelope = [], []
    starts = [start for start in range(0, len(power), per_block) if (power[start : start + per_block] > 0.05).any()]
    for start in starts[:: -(-len(starts) // _MOST_BLOCKS)]:
        block = power[start : start + per_block]
        days = np.append(block, np.full(-len(block) % per_day, np.nan)).reshape(-1, per_day)[:, ::stride]
        working = np.flatnonzero((days > 0.05).any(axis=1))
        if len(working):
            # A time of day without readings is a night that the logger left out.
            envelope.append(np.quantile(np.nan_to_num(days[working]).clip(min=0), 0.9, axis=0))
            seconds.append(middles[start] + round(working.mean()) * DAY + step * np.arange(0, per_day, stride))
    return np.concatenate(seconds), np.concatenate(envelope)


def _clear_sky(
    greenwich: Floats, declination: Floats, extra: Floats, latitude: float, longitude: float, arrays: Sequence[Array]
) -> Floats:
    hour_angle = (greenwich + np.radians(longitude) + np.pi) % (2 * np.pi) - np.pi
    zenith = solarposition.solar_zenith_analytical(np.radians(latitude), hour_angle, declination)
    with np.errstate(divide="ignore", invalid="ignore"):
        bearing = solarposition.solar_azimuth_analytical(np.radians(latitude), hour_angle, declination, zenith)
        zenith, bearing = np.degrees(zenith), np.degrees(bearing)
        clear = clearsky.ineichen(zenith, atmosphere.get_relative_airmass(zenith), _TURBIDITY, dni_extra=extra)
    total = np.zeros(len(zenith))
    for share, tilt, azimuth in panels(arrays, zenith, bearing):
        cos_incidence = irradiance.aoi_projection(tilt, azimuth, zenith, bearing)
        total += share * np.nan_to_num(on_panel(tilt, cos_incidence, clear["dni"], clear["ghi"], clear["dhi"]))
    return total
