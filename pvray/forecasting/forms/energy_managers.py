"""What evcc, EMHASS and Home Assistant's REST sensor read. Power is in W."""

from typing import Any

import numpy as np

from pvray.forecasting.checks import iso
from pvray.forecasting.forms.profile import Profile, local_day

_QUARTER = 900


def evcc(profile: Profile, now: int) -> list[dict[str, Any]]:
    periods = zip(*profile.periods(now, _QUARTER), strict=True)
    return [{"start": iso(start), "end": iso(start + _QUARTER), "value": _watts(kw)} for start, kw in periods]


def emhass(profile: Profile, now: int) -> dict[str, dict[str, float]]:
    """EMHASS holds the last value to the end of its horizon, so a forecast that ends in daylight is closed with 0."""
    starts, kw = profile.periods(now, _QUARTER)
    watts = {iso(start): _watts(mean) for start, mean in zip(starts, kw, strict=True)}
    if len(kw) and kw[-1] > 0:
        # EMHASS averages over a step of its own, which may be an hour.
        watts |= {iso(starts[-1] + _QUARTER * count): 0.0 for count in range(1, 9)}
    return {"pv_power_forecast": watts}


def home_assistant(profile: Profile, now: int) -> dict[str, Any]:
    """Days are the plant's. What the forecasts do not cover whole is null."""
    today, tomorrow = (local_day(profile.timezone, now, ahead) for ahead in (0, 1))
    # A first forecast of instant values begins half a step after its issue time.
    if profile.energy(now, now + 1) is None and now + profile.step // 2 < today[1]:
        now += profile.step // 2
    (kw,) = profile.means(np.array([now, now + 1]))
    return {
        "power_now_w": _watts(kw) if np.isfinite(kw) else None,
        "energy_today_kwh": profile.energy(*today),
        "energy_remaining_today_kwh": profile.energy(now, today[1]),
        "energy_tomorrow_kwh": profile.energy(*tomorrow),
        "issued_at": iso(profile.issued_at),
    }


def _watts(kw: float) -> float:
    return round(1000 * float(kw), 1)
