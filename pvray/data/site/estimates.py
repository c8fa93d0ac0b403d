"""Complete what the user said about a plant from its history, before the test period."""

from datetime import datetime, timedelta

import numpy as np

from pvray.arrays import Floats
from pvray.data.gathering import moment
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.resampling.grid import Grid
from pvray.data.site.envelope import fit_position
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.site import Site, usual_orientation

_ANGLES = ("latitude", "longitude", "tilt", "azimuth")
_FEWEST_DAYS_FOR_ORIENTATION = 14


class NoOutput(UserError):
    """A history too empty to learn from."""


def learn_site(
    plant: Plant, timezone: str, grid: Grid, first: int, power: Floats, learn_until: datetime | None
) -> tuple[Site, list[Finding]]:
    """Build the site from `power`, which starts at the cell `first`. By default its first four fifths are used."""
    stamps = (first + np.arange(len(power))) * grid.step + grid.phase
    until = learn_until.timestamp() if learn_until else stamps[0] + 0.8 * (stamps[-1] - stamps[0])
    history = _without_spikes(power[stamps < until])
    producing = history[history > 0]
    given = {key: value for key in _ANGLES if (value := getattr(plant, key)) is not None}
    if len(producing) < 4 and (plant.capacity_kw is None or plant.latitude is None):
        raise NoOutput(
            f"{plant.path}: plant {plant.id} shows no output before {moment(until)} to learn its size and position "
            "from. Check source.power (scale: -1 if output is negative) and task.test_from, "
            "or set capacity_kw, latitude and longitude."
        )
    peak = float(np.quantile(producing, 0.999)) if len(producing) else 0.0
    capacity, limit, findings = _size(plant.capacity_kw, producing, peak, len(history) * grid.step, grid.step)

    estimated = [key for key in _ANGLES if key not in given]
    days = len(np.unique(stamps[: len(history)][history > 0] // DAY))
    if estimated and (plant.latitude is None or days >= _FEWEST_DAYS_FOR_ORIENTATION):
        angles = fit_position(grid.middles(first + np.arange(len(history))), history / peak, given)
    else:
        angles = usual_orientation(given["latitude"]) | given
    layouts = (plant.source, *plant.source.weather_files)
    site = Site(
        id=plant.id,
        capacity_kw=capacity,
        limit_kw=limit,
        timezone=timezone,
        step=timedelta(seconds=grid.step),
        interval_label=grid.label,
        phase_seconds=grid.phase,
        estimated=tuple(["capacity_kw"] * (plant.capacity_kw is None) + estimated),
        power_forecasts=tuple(dict.fromkeys(name for layout in layouts for name in layout.power_forecasts)),
        **angles,
    )
    if site.estimated:
        listed = ", ".join(f"{key} {getattr(site, key):.6g}" for key in site.estimated)
        findings.append(Finding(kind="estimated", rows=0, message=f"Estimated for want of a setting: {listed}."))
    return site, findings


def _without_spikes(power: Floats) -> Floats:
    """Mask what lies far above the plant's good hours. Those are judged without the nights' trickle."""
    positive = power[power > 0]
    if not len(positive):
        return power
    good = np.quantile(positive[positive > 0.02 * np.quantile(positive, 0.95)], 0.95)
    return np.where(power > 4 * good, np.nan, power)


def _size(
    stated: float | None, producing: Floats, peak: float, seconds: int, step: int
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
    if len(producing) and peak < (0.4 if seconds > 180 * DAY else 0.05) * stated:
        message = f"Power peaks at {peak:.4g} kW, far below the stated {stated:g} kW."
        return stated, stated, [Finding(kind="capacity", rows=len(producing), message=f"{message} {wrong_unit}")]
    return stated, stated, []
