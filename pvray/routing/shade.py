"""Keep a forecast within what a tree or the horizon has lately left of the sun.

Over a week, a time of day is nearly one position of the sun. Where the week's best output at some time is far below
that at other times, each against the clear sky, something stands in the way. The members know the shade of their
training, and are slow to believe in more. This bound follows the season, and does nothing where they keep to it anyway.
"""

import numpy as np

from pvray.arrays import Floats
from pvray.features.recent import daily_names
from pvray.features.solar import SOLAR
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.site import Site

_BRIGHT = 0.2
"""Clear-sky power per unit. Below it, reflection and haze take as much as shade does."""
_SUNNY_INDEX = 0.65
"""A week whose best days do not reach this clear-sky index at any time of day shows nothing."""
_OPEN, _SHADED = 0.7, 0.5
"""The shares of the day's best index at which the bound begins to count, and at which it counts in full."""
_AWARE, _UNAWARE = 1.2, 1.5
"""The same, of the forecast over the bound."""


def under_shade(windows: Windows, forecast: Prediction) -> Prediction:
    """Scale the point down to the bound, and the quantiles with it."""
    if not windows.layout.recent_power or not len(windows):
        return forecast
    weight, bound = np.moveaxis(windows.derive("shade", _weight_and_bound), -1, 0)
    # A forecast a little above the bound may just expect better weather than the week had.
    is_unaware = np.clip((forecast.point / np.maximum(bound, 1e-6) - _AWARE) / (_UNAWARE - _AWARE), 0, 1)
    excess = weight * is_unaware * np.maximum(forecast.point - bound, 0)
    if not excess.any():
        return forecast
    kept = 1 - excess / np.maximum(forecast.point, 1e-6)
    return Prediction(forecast.point * kept, forecast.quantiles * kept[..., None])


def _weight_and_bound(windows: Windows) -> Floats:
    """[window, step, 2]: how sure the shade is, from 0 to 1, and the power per unit to expect in it."""
    layout, flat = windows.layout, windows.flat
    max_at, best_at, mean_at = map(daily_names(layout).index, ("week_max", "week_best", "week_mean"))
    clear = flat.solar[:, SOLAR.index("clear_power")]
    age = np.broadcast_to(np.arange(layout.steps_per_day), (len(windows), layout.steps_per_day))
    last_day = clear[windows.index["origin"][:, None] - age]
    indices = np.where(last_day > _BRIGHT, windows.daily_at(age)[..., best_at], np.nan) / last_day.clip(_BRIGHT)
    unshaded = _upper_quartile(indices)[:, None]

    daily, clear_then = windows.daily(), windows.solar("clear_power")
    best, mean = daily[..., best_at], daily[..., mean_at]
    # One day of sun at a time of day shows that the rest were clouds.
    share = daily[..., max_at] / clear_then.clip(_BRIGHT) / unshaded.clip(_SUNNY_INDEX)
    judged = (clear_then > _BRIGHT) & (unshaded > _SUNNY_INDEX) & np.isfinite(share)
    judged &= windows.per_site(_follows_shade).astype(bool)
    weight = np.where(judged, np.clip((_OPEN - share) / (_OPEN - _SHADED), 0, 1), 0)
    # Only diffuse light reaches deep shade, and a clear sky gives no more of that than a cloudy one.
    bound = np.where(judged, best + weight * (mean - best) / 2, 0) * windows.size()
    return np.stack([weight, bound], axis=-1).astype(np.float32)


def _follows_shade(site: Site) -> bool:
    """A throttled plant's only readings at noon are those of dull days."""
    return site.rules.follows_shade and site.throttled_until is None


def _upper_quartile(table: Floats) -> Floats:
    """[row] of [row, value] with gaps, which sort last."""
    ranks = np.rint(0.75 * (np.isfinite(table).sum(axis=1) - 1)).astype(int)
    return np.sort(table)[np.arange(len(table)), ranks]
