"""The sky around a plant at each issue time, summed up from its neighbours' clearness.

The backtest, `pvray forecast` and the server all come through `surroundings`.
"""

from collections.abc import Sequence

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.columns import Columns, ratio, stack
from pvray.features.layout import SURROUNDINGS
from pvray.features.neighbours.choice import offsets_km, positions
from pvray.features.neighbours.clearness import MEASURES, Clearness
from pvray.site import Site

_COMPASS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}
_SAME_CLOUD_KM = 15  # a neighbour much nearer than this lies in no direction that matters
_FADING_SECONDS = 3600
_TRUSTED = (0.55, 1.8)
"""The range of a sound neighbour's clearness over the last day, relative to the neighbours' median."""


def surroundings(site: Site, neighbours: Sequence[Clearness], issued_at: Ints) -> Floats:
    """Return [issue, SURROUNDINGS] from what had arrived by each issue time. It is NaN where all are silent."""
    if not neighbours:
        return stack({}, SURROUNDINGS, len(issued_at))
    values, ages = map(np.array, zip(*(neighbour.known_at(issued_at) for neighbour in neighbours), strict=True))
    clearness = dict(zip(MEASURES, np.moveaxis(values.astype(np.float64), -1, 0), strict=True))
    trust = _trust(clearness["day"], ages)

    east, north = offsets_km(site, positions([neighbour.site for neighbour in neighbours]))
    distance = np.hypot(east, north)
    fading = {km: np.exp(-distance / km) for km in (3, 20, 80)}

    def mean(measure: Floats, closeness: Floats) -> Floats:
        """From [neighbour, issue] to [issue]."""
        weight = np.where(np.isfinite(measure), trust * closeness[:, None], 0)
        return ratio((weight * np.nan_to_num(measure)).sum(axis=0), weight.sum(axis=0), 1e-200, np.inf)

    now = clearness["now"]
    features: Columns = {f"within_{km}km": mean(now, closeness) for km, closeness in fading.items()}
    for name, (towards_east, towards_north) in _COMPASS.items():
        alignment = np.maximum(east * towards_east + north * towards_north, 0) / np.maximum(distance, 1)
        bearing = alignment**2 * (1 - np.exp(-distance / _SAME_CLOUD_KM))
        # A direction in which nobody reports gets the mean of all.
        features[name] = mean(now, fading[80] * (bearing + 1e-3))
    features |= {
        "last_hour": mean(clearness["hour"], fading[20]),
        "last_3h": mean(clearness["three_hours"], fading[80]),
        "trend_20km": mean(clearness["trend"], fading[20]),
        "trend_80km": mean(clearness["trend"], fading[80]),
        "swing": mean(np.abs(clearness["trend"]), fading[80]),
        "spread": mean(np.abs(now - features["within_80km"]), fading[80]),
    }
    return stack(features, SURROUNDINGS, len(issued_at))


def _trust(day: Floats, ages: Ints) -> Floats:
    """[neighbour, issue]. Older readings count less, and a plant whose last day was unlike all others' not at all."""
    reporting = np.isfinite(day)
    count = reporting.sum(axis=0)
    median = np.take_along_axis(np.sort(day, axis=0), count[None] // 2, axis=0)  # gaps sort last
    lowest, highest = _TRUSTED
    sound = reporting & (day >= lowest * median) & (day <= highest * median)
    return np.where(sound, np.exp(-np.clip(ages / _FADING_SECONDS, 0, 48)), 0)
