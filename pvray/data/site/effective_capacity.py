"""A plant's size as its own output shows it. A nameplate may be the DC rating, the AC rating, or plain wrong."""

import numpy as np

from pvray.arrays import Floats
from pvray.site import Site
from pvray.sky import sky

_BRIGHT = 250.0  # W/m² on the panels under a clear sky
_CLEAR_QUANTILE = 0.95
_CLEAR_YIELD = 0.9
"""What a sound plant gives in its clearest hours, per kW of capacity and per kW/m² on its panels."""
_FEWEST_BRIGHT_HOURS = 12
_LEAST_SHARE = 0.1
"""Of the stated capacity. A history that shows less was under snow or out of service."""


def effective_capacity(site: Site, start: int, power_kw: Floats) -> float | None:
    """Return the capacity in kW of a sound plant that would give this output in its clearest hours.

    `power_kw` has a value for each step from the stamp `start`, with NaN for gaps. None means that it is too short.
    """
    clear_poa = sky(site, start, len(power_kw)).clear_poa
    producing = power_kw > 0
    bright = producing & (clear_poa > max(_BRIGHT, clear_poa[producing].max(initial=0) / 2))
    if bright.sum() * site.step_seconds < _FEWEST_BRIGHT_HOURS * 3600:
        return None
    kw_per_sun = np.quantile(power_kw[bright] / clear_poa[bright] * 1000, _CLEAR_QUANTILE)
    effective_kw = max(kw_per_sun / _CLEAR_YIELD, _LEAST_SHARE * site.capacity_kw)
    return float(f"{effective_kw:.4g}")
