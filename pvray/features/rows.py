"""One row of features per target step, for the models and the error predictor.

Nearly all are indices, anomalies or changes. Levels such as the temperature mostly tell the season, and a model
that leans on them does badly in a season that it has not seen.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from pvray.arrays import Floats
from pvray.features.columns import Columns, prefixed
from pvray.features.future_covariates import FutureCovariates
from pvray.features.layout import Layout
from pvray.features.recent import WEEK_POWERS, daily_names
from pvray.features.solar import index_scale
from pvray.features.windows import Windows, static_names

_CHUNK = 2048
_SUN = ("clear_power", "elevation", "cos_incidence", "hour_sin", "hour_cos")


@lru_cache
def row_names(layout: Layout) -> tuple[str, ...]:
    return (*_per_step(Windows.none(layout)), *static_names(layout))


def rows(windows: Windows) -> Floats:
    """[window, step, row_names], with NaN for what is missing."""
    return windows.derive("rows", _all_rows)


def _all_rows(windows: Windows) -> Floats:
    table = np.empty((len(windows), windows.layout.steps, len(row_names(windows.layout))), np.float32)
    for start in range(0, len(windows), _CHUNK):
        part, target = windows[start : start + _CHUNK], table[start : start + _CHUNK]
        columns = _per_step(part)
        for position, values in enumerate(columns.values()):
            target[..., position] = values
        target[..., len(columns) :] = part.static()[:, None]
    return table


def _per_step(windows: Windows) -> Columns:
    features = {name: windows.solar(name) for name in _SUN} | {"lead_hours": windows.lead_hours()}
    scale = index_scale(features["clear_power"])
    daily = dict(zip(daily_names(windows.layout), np.moveaxis(windows.daily(), -1, 0), strict=True))
    forecast = FutureCovariates(windows).features(scale, daily)
    features |= prefixed("forecast.", forecast)
    if not windows.layout.recent_power:
        return features
    features |= {name: daily[name] / scale for name in WEEK_POWERS}
    recent = dict(zip(static_names(windows.layout), windows.static().T[..., None], strict=True))
    # Persistence along the plant's own daily curve.
    for curve, span in product(("best", "mean"), ("15min", "1h")):
        features[f"persisted_{curve}_{span}"] = features[f"week_{curve}"] * recent[f"recent.of_{curve}_{span}"]
    for reach in ("3km", "20km", "80km") if windows.layout.neighbours else ():
        features[f"neighbours.persisted_{reach}"] = features["week_best"] * recent[f"neighbours.within_{reach}"]
    if "panel_index" in forecast:
        # The index that the forecast promises, corrected by how such promises were kept of late.
        kept = {span: recent[f"recent.yield_{span}"] for span in ("1h", "3h", "1d", "7d")}
        kept["same_time"] = features["week_yield"] = daily["week_yield"]
        features |= {f"expected_{span}": forecast["panel_index"] * share for span, share in kept.items()}
    return features
