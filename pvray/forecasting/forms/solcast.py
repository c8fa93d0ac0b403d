"""The answers of Solcast's rooftop API, as Predbat and Home Assistant's integration read them."""

from typing import Any

import numpy as np

from pvray.forecasting.forms.profile import Profile
from pvray.site import Site

_PERIOD = 1800


def solcast_site(site: Site) -> dict[str, Any]:
    """Solcast counts the azimuth from north, with east negative."""
    return {
        "resource_id": site.id,
        "name": site.id,
        "azimuth": 0 - site.azimuth if site.azimuth < 180 else 360 - site.azimuth,
        "tilt": site.tilt,
        "capacity": min(site.limit_kw, site.capacity_kw),
        "capacity_dc": site.capacity_kw,
        "latitude": site.latitude,
        "longitude": site.longitude,
    }


def solcast_forecasts(profile: Profile, now: int, hours: int | None = None) -> dict[str, list[dict[str, Any]]]:
    """Half-hours in kW. The bands always hold the estimate, since consumers blend the three."""
    until = None if hours is None else now - now % _PERIOD + 3600 * hours
    starts, kw = profile.periods(now, _PERIOD, until)
    low, high = (profile.periods(now, _PERIOD, until, level)[1] for level in (0.1, 0.9))
    rows = zip(starts.tolist(), kw, np.fmin(low, kw), np.fmax(high, kw), strict=True)
    return {"forecasts": [_row(at, pv_estimate=a, pv_estimate10=b, pv_estimate90=c) for at, a, b, c in rows]}


def solcast_actuals(measured: Profile | None, now: int, hours: int) -> dict[str, list[dict[str, Any]]]:
    """The half-hours that were measured whole, the newest first."""
    end = now - now % _PERIOD
    starts, kw = measured.periods(end - 3600 * hours, _PERIOD, end) if measured else ((), ())
    return {"estimated_actuals": [_row(at, pv_estimate=mean) for at, mean in zip(starts, kw, strict=True)][::-1]}


def _row(start: int, **kw: float) -> dict[str, Any]:
    # Predbat cannot read a stamp without the fraction.
    stamp = f"{np.datetime64(int(start) + _PERIOD, 's')}.0000000Z"
    return {name: round(float(value), 4) for name, value in kw.items()} | {"period_end": stamp, "period": "PT30M"}
