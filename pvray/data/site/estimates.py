"""Complete what the user said about a plant from its history, before the test period."""

from datetime import datetime, timedelta

import numpy as np

from pvray.arrays import Floats
from pvray.data.gathering import moment
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.resampling.grid import Grid
from pvray.data.site.effective_capacity import effective_capacity
from pvray.data.site.envelope import faces_away, fit_position, partly_standing, standing_share, turned_round
from pvray.data.site.plateaus import find_plateau
from pvray.data.site.throttling import is_throttled, throttled_finding
from pvray.errors import UserError
from pvray.experiment.plants import Plant, dated, mounting_of
from pvray.site import PRESENT_RULES, Array, Site, in_force, usual_orientation

_ANGLES = ("latitude", "longitude", "tilt", "azimuth")
_FEWEST_DAYS_FOR_ORIENTATION = 14
_FEWEST_DAYS_TO_CHECK = 10


class NoOutput(UserError):
    """A history too empty to learn from."""


def learn_site(
    plant: Plant, timezone: str, grid: Grid, first: int, power: Floats, learn_until: datetime | None
) -> tuple[Site, list[Finding]]:
    """Build the site from `power`, which starts at the cell `first`. By default its first four fifths are used."""
    stamps = (first + np.arange(len(power))) * grid.step + grid.phase
    until = learn_until.timestamp() if learn_until else stamps[0] + 0.8 * (stamps[-1] - stamps[0])
    middles, limits = grid.middles(first + np.arange(len(power))), dated(plant.limit_kw, timezone)
    capacities, stated = dated(plant.capacity_kw, timezone), None
    size: Floats = np.ones(len(power))
    if capacities:
        size = in_force(capacities, middles, before=capacities[0][1])
        stated, size = float(size[-1]), size / size[-1]
    past = stamps < until
    history = _without_spikes((power / size)[past])
    producing = history[history > 0]
    if len(producing) < 4 and (stated is None or plant.latitude is None):
        raise NoOutput(
            f"Plant {plant.id} shows no output before {moment(until)} to learn its size and position "
            "from. Check source.power (scale: -1 if output is negative) and task.test_from, "
            "or set capacity_kw, latitude and longitude."
        )
    peak = float(np.quantile(producing, 0.999)) if len(producing) else 0.0
    plateau = None if limits else find_plateau(stamps[past], history * size[past], grid.step)
    held_down = bool(limits or plateau)
    capacity, limit, findings = _size(stated, producing, peak, len(history) * grid.step, grid.step, held_down)
    if plateau:
        limit = plateau.kw
        message = (
            f"Power stops at {limit:.6g} kW, and so do forecasts. If that limit has changed, set limit_kw by date."
        )
        findings.append(Finding(kind="limit", rows=plateau.rows, message=message))
    findings += _over_limit(power, in_force(limits, middles), grid.step)

    mounting = mounting_of(plant, timezone)
    given = plant.model_dump(include={"latitude", "longitude"}, exclude_none=True) | mounting.angles
    days, arrays = len(np.unique(stamps[past][history > 0] // DAY)), mounting.arrays
    if "latitude" in given and "azimuth" in given and days >= _FEWEST_DAYS_TO_CHECK and not mounting.dated:
        if any(array.tracking for array in arrays):
            arrays, objections = _checked_tracking(middles[past], history / peak, given, arrays)
        else:
            given, arrays, objections = _checked_azimuth(middles[past], history / peak, given, arrays)
        findings += objections
    estimated = [key for key in _ANGLES if key not in given]
    if estimated and (plant.latitude is None or days >= _FEWEST_DAYS_FOR_ORIENTATION):
        angles = fit_position(middles[past], history / peak, given)
    else:
        angles = usual_orientation(given["latitude"]) | given
    layouts = (plant.source, *plant.source.weather_files)
    site = Site(
        id=plant.id,
        capacity_kw=capacity,
        effective_kw=None,
        limit_kw=limit,
        timezone=timezone,
        step=timedelta(seconds=grid.step),
        interval_label=grid.label,
        phase_seconds=grid.phase,
        estimated=tuple(["capacity_kw"] * (plant.capacity_kw is None) + estimated),
        power_forecasts=tuple(dict.fromkeys(name for layout in layouts for name in layout.power_forecasts)),
        latency_seconds=round(plant.source.latency.total_seconds()) if plant.source.latency else 0,
        arrays=arrays,
        dated_arrays=mounting.dated,
        capacities=capacities if len(capacities) > 1 else (),
        limits=limits,
        plateau_at=plateau.last_seen if plateau else None,
        rules=PRESENT_RULES,
        **angles,
    )
    site = site.model_copy(update={"effective_kw": effective_capacity(site, int(stamps[0]), history)})
    if plant.source.curtailed and is_throttled(site, int(stamps[0]), history):
        # Its readings cannot show a change of size.
        rules = site.rules.model_copy(update={"follows_size": False})
        site = site.model_copy(update={"throttled_until": int(until), "rules": rules})
        findings.append(throttled_finding(history))
    if site.estimated:
        listed = ", ".join(f"{key} {getattr(site, key):.6g}" for key in site.estimated)
        findings.append(Finding(kind="estimated", rows=0, message=f"Estimated for want of a setting: {listed}."))
    return site, findings


def _checked_azimuth(
    middles: Floats, power: Floats, given: dict[str, float], arrays: tuple[Array, ...]
) -> tuple[dict[str, float], tuple[Array, ...], list[Finding]]:
    """Turn the plant round if its clear days say so. Many tools count the azimuth from south."""
    position, azimuth = (given["latitude"], given["longitude"]), given["azimuth"]
    fixed = arrays or (Array(tilt=given.get("tilt", usual_orientation(given["latitude"])["tilt"]), azimuth=azimuth),)
    if not faces_away(middles, power, position, fixed):
        return given, arrays, []
    message = (
        f"The plant's clear days fit an azimuth of {(azimuth + 180) % 360:g} and not the stated {azimuth:g}, so that "
        "is used. pvray counts clockwise from north: 90 is east, 180 south and 270 west. If yours counts from south, "
        "add 180."
    )
    finding = Finding(kind="azimuth", rows=len(power), message=message)
    return given | {"azimuth": (azimuth + 180) % 360}, turned_round(arrays), [finding]


def _checked_tracking(
    middles: Floats, power: Floats, given: dict[str, float], arrays: tuple[Array, ...]
) -> tuple[tuple[Array, ...], list[Finding]]:
    """Trackers jam, and shade each other when the sun is low."""
    if not (share := standing_share(middles, power, (given["latitude"], given["longitude"]), arrays)):
        return arrays, []
    message = (
        f"The plant's clear days look as if {share:.0%} of its trackers stood still, so that is assumed. "
        "Check that all of them move. If they do, state their max_angle or gcr."
    )
    finding = Finding(kind="tracking", rows=len(power), message=message)
    return partly_standing(arrays, share, given["latitude"]), [finding]


def _over_limit(power: Floats, limit: Floats, step: int) -> list[Finding]:
    if (over := int((power > 1.05 * limit).sum())) * step < 3 * 3600:
        return []
    message = (
        "Power exceeds limit_kw for long, and no forecast will. Correct it, or give it with the date of its start."
    )
    return [Finding(kind="capacity", rows=over, message=message)]


def _without_spikes(power: Floats) -> Floats:
    """Mask what lies far above the plant's good hours. Those are judged without the nights' trickle."""
    positive = power[power > 0]
    if not len(positive):
        return power
    good = np.quantile(positive[positive > 0.02 * np.quantile(positive, 0.95)], 0.95)
    return np.where(power > 4 * good, np.nan, power)


def _size(
    stated: float | None, producing: Floats, peak: float, seconds: int, step: int, held_down: bool
) -> tuple[float, float, list[Finding]]:
    """Return the capacity and the most that the plant can deliver."""
    highest = min(float(producing.max(initial=0)), 1.1 * peak)
    if stated is None:
        unseen_summer = 1.25 if seconds < 330 * DAY else 1.0
        return float(f"{peak:.4g}"), max(highest * unseen_summer, float(f"{peak:.4g}")), []
    over = int((producing > 1.02 * stated).sum())
    wrong_unit = "Check capacity_kw and source.power.unit."
    if over * step >= 3 * 3600 and over > len(producing) / 1000:
        message = f"Power exceeds the stated {stated:g} kW for long, so forecasts may reach {highest:.6g} kW."
        return stated, highest, [Finding(kind="capacity", rows=over, message=f"{message} {wrong_unit}")]
    if len(producing) and peak < (0.4 if seconds > 180 * DAY and not held_down else 0.05) * stated:
        message = f"Power peaks at {peak:.4g} kW, far below the stated {stated:g} kW."
        return stated, stated, [Finding(kind="capacity", rows=len(producing), message=f"{message} {wrong_unit}")]
    return stated, stated, []
