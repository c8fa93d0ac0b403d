"""Check a plant's clock against the sun, which rises and sets whatever the stamps say."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from pvlib.solarposition import declination_spencer71, equation_of_time_spencer71

from pvray.arrays import Floats, Ints
from pvray.data.parsing.stamps import DAY
from pvray.data.parsing.zones import offset_name
from pvray.data.plant import Finding, PlantData
from pvray.data.resampling.grid import utc_index
from pvray.data.site.envelope import solar_noon
from pvray.site import Site
from pvray.values import zone

_HOUR = 3600
_ONE_SEASON = 240
"""Days. No zone keeps its summer time for longer."""
_LEAST_SHIFT = 20 * 60
_WEATHER_SLACK = 45 * 60
_DAYLIGHT = ("ghi", "poa_global", "dhi")
_SEASONAL_CLOCKS = {"America/New_York": "North America", "Europe/Berlin": "Europe", "Australia/Sydney": "Australia"}


class _Noons(NamedTuple):
    days: Ints
    seconds: Floats
    """When the middle between each day's first and last output came, in mean solar time at Greenwich."""
    lengths: Floats
    """The seconds from the first to the last."""


def check_clock(site: Site, power: pd.Series, stamp_zone: str, *, has_offsets: bool) -> list[Finding]:
    """Report a wrong zone or hidden daylight saving. `stamp_zone` is the zone in which the stamps were read."""
    middles = power.index.as_unit("s").asi8 + site.seconds_to_middle
    noons = _noons(middles, power.to_numpy(), site.step_seconds)
    if battery := _battery(site, middles, power.to_numpy(), noons):
        return [Finding(kind="battery", rows=len(power), message=battery)]
    if len(noons.days) < 3:
        return []
    also = ", and source.ignore_offsets to true" if has_offsets else ""
    repair = _daylight_saving(site, noons, stamp_zone, also)
    if not repair and (shade := _shade(site, noons)):
        return [Finding(kind="horizon", rows=len(power), message=shade)]
    repair = repair or _shift(site, noons, stamp_zone, also)
    return [Finding(kind="clock", rows=len(power), message=repair)] if repair else []


def check_weather_clocks(data: PlantData) -> list[Finding]:
    """Report irradiance that rises and sets at another time than the sun, or than the plant whose place is a guess."""
    site, step = data.site, data.site.step_seconds

    def noon(values: pd.Series) -> float:
        found = _noons(values.index.as_unit("s").asi8 + site.seconds_to_middle, values.to_numpy(), step)
        return _typical(found.seconds) if len(found.days) >= 7 else np.nan

    forecast = data.weather[~data.weather.index.duplicated(keep="last")].reindex(data.measured.index)
    columns = {f"The observed {name}": data.measured[name] for name in _DAYLIGHT if name in data.measured}
    names = [f"ghi_{source}" for source in data.sources] or _DAYLIGHT
    ahead = {f"The forecast {name}": forecast[name] for name in names if name in forecast}
    columns = dict(list(columns.items())[:1] + list(ahead.items())[: max(len(data.sources), 1)])
    of_plant = noon(data.measured["power_kw"]) if columns else np.nan
    of_sun = of_plant if "longitude" in site.estimated else DAY / 2 - 240 * site.longitude
    power_is_off = any(finding.kind == "clock" for finding in data.findings)
    findings = []
    for name, values in columns.items():
        late, after_plant = (noon(values) - np.array([of_sun, of_plant]) + DAY / 2) % DAY - DAY / 2
        if abs(late) > _WEATHER_SLACK and not (power_is_off and abs(after_plant) < _WEATHER_SLACK):
            message = (
                f"{name} runs {abs(late) / _HOUR:.1f} hours {'behind' if late > 0 else 'ahead of'} the sun. Give its "
                "file or column an entry under source.weather, with the timezone and interval_label of its stamps."
            )
            findings.append(Finding(kind="weather_clock", rows=int(values.count()), message=message))
    return findings


def _battery(site: Site, middles: Floats, power: Floats, noons: _Noons) -> str | None:
    """A wrong clock moves the day's output whole. A battery makes it longer, or takes its beginning."""
    if not (power > 0).any():
        return None
    remedy = "Forecasts are of what this meter sees. For the panels' own power, export the inverter's PV reading."
    days, day = np.unique((middles + 240 * site.longitude) // DAY, return_inverse=True)
    seconds = np.bincount(day, power > 0.02 * np.quantile(power[power > 0], 0.98)) * site.step_seconds
    daylight = _daylight(site, days) if "latitude" not in site.estimated else 16 * _HOUR
    prolonged = seconds > daylight + 2 * _HOUR + site.step_seconds
    if prolonged.sum() >= max(0.3 * np.count_nonzero(seconds), 3):
        return f"Output goes on for hours without the sun, so the meter is behind a battery or another source. {remedy}"
    if "latitude" in site.estimated or len(noons.days) < 7:
        return None
    late = _lateness(site, noons)
    short = _typical(_daylight(site, noons.days) - noons.lengths)
    if short > 3 * _HOUR and late > _HOUR / 2 and late < short / 2 + _HOUR / 4:
        return f"Output starts hours after sunrise, as behind a battery that charges first, or in deep shade. {remedy}"
    return None


def _shade(site: Site, noons: _Noons) -> str | None:
    """A hill moves the middle of the day's output as a wrong clock does. But it cannot move any into the night."""
    late = _lateness(site, noons)
    if "longitude" in site.estimated or abs(late) < _LEAST_SHIFT:
        return None
    without_output = _typical(_daylight(site, noons.days) - noons.lengths - site.step_seconds)
    # A logger that holds its last value is a little late too. With longer steps, the interval label may be the cause.
    slack = 15 * 60 if abs(late) < 40 * 60 and site.step_seconds < _HOUR else 0
    if abs(late) > without_output / 2 + slack:
        return None
    return (
        f"Output {'starts late' if late > 0 else 'ends early'}, so that it centres {abs(late) / 60:.0f} minutes "
        f"{'after' if late > 0 else 'before'} solar noon. It all falls in daylight, so this can be shade or a steep "
        "roof, and the stamps may well be right."
    )


def _lateness(site: Site, noons: _Noons) -> float:
    """Return the seconds by which the middle of the day's output follows solar noon."""
    return (_typical(noons.seconds) + 240 * site.longitude) % DAY - DAY / 2


def _daylight(site: Site, days: Floats | Ints) -> Floats:
    """Return the seconds from sunrise to sunset."""
    declination = declination_spencer71(utc_index(days.astype(np.int64) * DAY).dayofyear.to_numpy())
    return np.arccos(np.clip(-np.tan(np.radians(site.latitude)) * np.tan(declination), -1, 1)) * DAY / np.pi


def _noons(middles: Floats, power: Floats, step: int) -> _Noons:
    if not (power > 0).any():
        return _Noons(np.array([], int), np.array([]), np.array([]))
    peak = np.quantile(power[power > 0], 0.98)
    noon = solar_noon(middles, np.minimum(power, peak))
    # So low a threshold is crossed by diffuse light, whichever way the panels face.
    daytime = power > 0.01 * peak
    day, time = np.divmod(middles[daytime] - noon + DAY / 2, DAY)
    days = pd.DataFrame({"time": time, "power": power[daytime]}).groupby(day.astype(np.int64))
    start, end, count = days["time"].min(), days["time"].max(), days.size()
    length = end - start
    whole = (length > 0.85 * length.rolling(15, 1, center=True).quantile(0.8)) & (count * step > 0.9 * length)
    whole &= (days["power"].max() > 0.2 * peak) & (length > 3 * _HOUR) & (length < 22 * _HOUR)
    numbers = start.index[whole].to_numpy()
    equation = 60 * equation_of_time_spencer71(utc_index(numbers * DAY).dayofyear.to_numpy())
    return _Noons(numbers, ((start + end) / 2)[whole].to_numpy() + noon - DAY / 2 + equation, length[whole].to_numpy())


def _daylight_saving(site: Site, noons: _Noons, stamp_zone: str, also: str) -> str | None:
    if zone(stamp_zone).utcoffset(None) is None and not also and -1.35 < _following(noons, stamp_zone) < -0.65:
        kept = _standard_offset(stamp_zone) if "longitude" in site.estimated else _kept_offset(site, noons, stamp_zone)
        return (
            f"The sun jumps by an hour when {stamp_zone} changes its clocks, so the logger keeps one offset all year. "
            f"Set source.timezone to that offset, such as {offset_name(kept)}."
        )
    follows = {name: abs(_following(noons, name) - 1) for name in (site.timezone, *_SEASONAL_CLOCKS)}
    best = site.timezone if follows[site.timezone] < 0.35 else min(follows, key=lambda name: follows[name])
    if follows[best] >= 0.35:
        return None
    wanted = best if best == site.timezone else f"the plant's zone by name (it changes like {_SEASONAL_CLOCKS[best]})"
    problem = "The sun jumps by an hour in spring and autumn: the stamps hide daylight saving."
    return f"{problem} Set source.timezone to {wanted}{also}."


def _following(noons: _Noons, name: str) -> float:
    """Return how far noon moves when a zone changes its clocks: 1 if it moves with them, 0 if it stays."""
    days = np.arange(noons.days[0], noons.days[-1] + 1)
    offsets = _offsets(days, name)
    shares = []
    for change in np.flatnonzero(np.diff(offsets)):
        distance = noons.days - days[change]
        before, after = (noons.seconds[(side * distance > 0) & (side * distance <= 12)] for side in (-1, 1))
        if min(len(before), len(after)) >= 3:
            shares.append((_typical(after) - _typical(before)) / (offsets[change + 1] - offsets[change]))
    return float(np.mean(shares)) if shares else 0.0


def _shift(site: Site, noons: _Noons, stamp_zone: str, also: str) -> str | None:
    if "longitude" in site.estimated:
        local = (_typical(noons.seconds) + _standard_offset(site.timezone)) % DAY
        if site.timezone == "UTC" or 9.5 * _HOUR < local < 15.5 * _HOUR:
            return None
        clock = f"{int(local // _HOUR):02}:{int(local % _HOUR // 60):02}"
        problem = f"Output centres on {clock} in {site.timezone}, far from noon."
        if also:  # a portal may well give right stamps in a zone that is not the plant's
            return f"{problem} The file names its own zone, so check the plant's timezone, or give its position."
        return f"{problem} Set source.timezone anew."
    late = _lateness(site, noons)
    if abs(late) < _LEAST_SHIFT:
        return None
    problem = f"Output runs {abs(late) / 60:.0f} minutes {'behind' if late > 0 else 'ahead of'} the sun."
    kept = _kept_offset(site, noons, stamp_zone)
    left_by_zone = abs((late + _typical(_offsets(noons.days, stamp_zone)) - kept + DAY / 2) % DAY - DAY / 2)
    for label, middle in (("beginning", 0.5), ("ending", -0.5), ("instant", 0.0)):
        left = abs(late + middle * site.step_seconds - site.seconds_to_middle)
        if left < min(12 * 60, abs(late) / 2):
            return f"{problem} That fits source.interval_label: {label}."
    if _has_wrong_sign(site, late):
        return f"{problem} That fits a longitude of {-site.longitude:g}. Longitudes west of Greenwich are negative."
    if abs(late) < 40 * 60 or left_by_zone > abs(late) / 2:
        return f"{problem} Check the logger's clock and the plant's longitude."
    wanted = offset_name(kept)
    if (_offsets(noons.days, site.timezone) == kept).all() and site.timezone != stamp_zone:
        # One season cannot tell a fixed offset from a zone that has it then, and the plant's own zone is likelier.
        wanted = site.timezone
    elif noons.days[-1] - noons.days[0] < _ONE_SEASON and zone(site.timezone).utcoffset(None) is not None:
        wanted += " (or, if the logger follows daylight saving, to its zone by name)"
    return f"{problem} Set source.timezone to {wanted}{also}, or correct the longitude."


def _has_wrong_sign(site: Site, late: float) -> bool:
    """Tell whether the opposite longitude fits the output, and the plant's zone far better too."""
    fits_output = abs((late - 480 * site.longitude + DAY / 2) % DAY - DAY / 2) < _LEAST_SHIFT
    stated, opposite = (abs(_standard_offset(site.timezone) - 240 * sign * site.longitude) for sign in (1, -1))
    return fits_output and opposite < stated - _HOUR / 2


def _kept_offset(site: Site, noons: _Noons, stamp_zone: str) -> float:
    """Return the offset from UTC at which the clock, as it was written, agrees with the sun."""
    shown = noons.seconds + _offsets(noons.days, stamp_zone)
    offset = (_typical(shown) + 240 * site.longitude - DAY / 2 + 11.5 * _HOUR) % DAY - 11.5 * _HOUR
    unit = _HOUR / 2 if _standard_offset(site.timezone) % _HOUR else _HOUR
    return round(offset / unit) * unit


def _offsets(days: Ints, name: str) -> Floats:
    index = utc_index(days * DAY + DAY // 2)
    return (index.tz_convert(zone(name)).tz_localize(None) - index.tz_localize(None)).total_seconds().to_numpy()


def _typical(seconds: Floats) -> float:
    """Return the mean of the middle half. A median could not resolve less than half a step."""
    ordered = np.sort(seconds)
    return float(ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4].mean())


def _standard_offset(name: str) -> float:
    offsets = (zone(name).utcoffset(datetime(2024, month, 1)) for month in (1, 7))
    return min(offset.total_seconds() for offset in offsets if offset is not None)
