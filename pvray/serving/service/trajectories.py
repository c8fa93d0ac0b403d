"""Trajectories of recorded forecasts. They are drawn on demand, and come out the same each time."""

from collections.abc import Sequence

import numpy as np
import orjson

from pvray.bundle.manifest import Manifest
from pvray.forecasting.trajectories import trajectories_of
from pvray.serving.messages.answers import recorded_steps, with_trajectories
from pvray.serving.store.ledger import Entry


def with_trajectories_of(entry: Entry, parts: Sequence[Entry], manifest: Manifest, count: int) -> Entry:
    """Add to the answer in `entry` the sum of the trajectories of `parts`: a plant's own forecast, or a group's."""
    steps_in_all = len(orjson.loads(entry.json())["time"])
    total = np.zeros(1)
    for part in parts:
        answer = orjson.loads(part.json())
        levels = list(answer["quantiles"])
        steps = recorded_steps(answer, manifest.plants[part.plant].site, part.start, part.issued_at, levels)
        drawn = trajectories_of(steps, [float(level) for level in levels], manifest.totals.dependence, count)
        total = total + drawn[:, :steps_in_all]
    return entry._replace(answer=with_trajectories(entry.json(), total), data=entry.expanded_data(), compressed=False)
