"""Settings that get no trials: those that the data gives nothing to act on, and those that have not moved the loss."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pvray.features.layout import Layout
from pvray.features.weather import has_irradiance
from pvray.search.optimisers import Attempt
from pvray.search.space import Space

_SHORTEST_SPAN_DAYS = 120
_IRRADIANCE = ("ghi", "dni", "dhi", "poa_global", "direct_irradiance", "power_forecast")
_FAR = 0.3  # of a setting's range
_STILL = 0.001  # of the loss
_MOST_CHANGED = 3
_TIMES_SEEN = 2


def idle_for(layout: Layout, history_days: float) -> set[str]:
    """Name the settings that cannot matter with these inputs."""
    idle = set()
    if not has_irradiance(layout.forecast) or all(name.startswith(_IRRADIANCE) for name in layout.forecast):
        idle.add("weather")
    if history_days <= _SHORTEST_SPAN_DAYS:
        idle.add("span_days")
    if not layout.recent_power:
        idle.add("lookback")
    return idle


def idle_in(space: Space, attempts: Sequence[Attempt]) -> set[str]:
    """Name the settings that were far apart in two separate pairs of otherwise similar trials with the same loss."""
    known = [(space.point(settings), loss) for settings, loss in attempts if loss is not None and np.isfinite(loss)]
    names = np.array(list(space.dimensions))
    seen: Counter[str] = Counter()
    used: set[tuple[str, int]] = set()
    for (_, (point, loss)), (later, (other_point, other_loss)) in combinations(enumerate(known), 2):
        distance = np.abs(point - other_point)
        # Where many settings differ, their effects may have cancelled.
        if abs(loss - other_loss) <= _STILL * loss and np.count_nonzero(distance) <= _MOST_CHANGED:
            fresh = [name for name in names[distance >= _FAR].tolist() if (name, later) not in used]
            seen.update(fresh)
            used.update((name, later) for name in fresh)
    return {name for name, count in seen.items() if count >= _TIMES_SEEN}
