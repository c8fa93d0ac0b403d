"""The last steps of every forecast: calibration, the plant's bounds, and the allowances for shade and snow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.models.levels import at_levels
from pvray.routing.calibration import Calibration
from pvray.routing.shade import under_shade
from pvray.routing.snow import snow_risk, under_snow

CORE = (0.05, 0.5, 0.95)
"""The levels by which a forecast is adapted, whichever are asked for."""


class Finished(NamedTuple):
    prediction: Prediction
    core: Floats
    """[window, step, CORE]. NaN where a miss says nothing about later days: uncalibrated, snowed on or throttled."""


def finish(
    windows: Windows,
    raw: Prediction,
    fitted: tuple[float, ...],
    wanted: Sequence[float],
    calibration: Calibration | None,
    *,
    calibrated: Bools | None = None,
    allowances: bool = True,
) -> Finished:
    """Turn a forecast at the `fitted` levels into one that can be delivered, at the `wanted` levels.

    `calibrated` [window, step] narrows the `calibration` to some steps. The others keep their own quantiles.
    `allowances` are those for shade and snow, which a member that answers by name does without.
    """
    levels = sorted({*wanted, *CORE})
    quantiles = at_levels(raw.quantiles, fitted, levels)
    if calibration is None or calibrated is None:
        calibrated = np.full(raw.point.shape, calibration is not None)
    if calibration is not None:
        corrected = calibration.apply(windows, raw.quantiles, fitted, levels)
        quantiles = np.where(calibrated[..., None], corrected, quantiles)

    forecast = Prediction(raw.point, quantiles).deliverable(windows)
    # A throttled plant is measured only under a dull sky, so its misses would pull every forecast down.
    calibrated = calibrated & windows.per_site(lambda site: site.throttled_until is None).astype(bool)
    if allowances:
        forecast = under_snow(windows, under_shade(windows, forecast), levels)
        calibrated = calibrated & (snow_risk(windows) == 0)
    asked = forecast.quantiles[..., np.searchsorted(levels, wanted)]
    core = forecast.quantiles[..., np.searchsorted(levels, CORE)]
    return Finished(Prediction(forecast.point, asked), np.where(calibrated[..., None], core, np.nan))
