"""What the neighbours' measurements gained on the validation folds."""

import numpy as np

from pvray.arrays import Floats
from pvray.evaluation.metrics import point_scores
from pvray.features.windows import Windows
from pvray.values import Value

_MOST_GROUPS = 16


class GainAtLead(Value):
    """Errors are in % of capacity."""

    hours_ahead: float
    """The longest lead time of the group."""
    nmae_without: float
    nmae_with: float
    nrmse_without: float
    nrmse_with: float


class NeighbourGain(Value):
    validation: str
    """The key of the folds on which it was measured."""
    is_evident: bool
    by_lead: tuple[GainAtLead, ...]


def gain_by_lead(windows: Windows, point_without: Floats, point_with: Floats) -> tuple[GainAtLead, ...]:
    """Score two forecasts [window, step] of the same windows."""
    scored = windows.scored() & np.isfinite(point_without + point_with)
    truth, hours = windows.truth()[scored].astype(float), windows.hours_ahead()[scored]
    groupings = (hours, *(np.ceil(hours / width) * width for width in (0.25, 1, 3, 6, 24, 48)))
    groups = next(grouping for grouping in groupings if len(np.unique(grouping)) <= _MOST_GROUPS)
    gains = []
    for lead in np.unique(groups):
        own = groups == lead
        without, with_them = (
            point_scores(truth[own], point[scored][own], 1.0) for point in (point_without, point_with)
        )
        gains.append(
            GainAtLead(
                hours_ahead=round(float(lead), 3),
                nmae_without=without["nmae"],
                nmae_with=with_them["nmae"],
                nrmse_without=without["nrmse"],
                nrmse_with=with_them["nrmse"],
            )
        )
    return tuple(gains)
