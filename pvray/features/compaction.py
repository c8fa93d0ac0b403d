"""Windows without the parts of their plant's timeline that they do not read, so that a few of them weigh little."""

from dataclasses import replace

import numpy as np

from pvray.arrays import Bools, Ints
from pvray.features.flat import Flat
from pvray.features.layout import margin_steps
from pvray.features.windows import Windows


def compacted(windows: Windows, lookback: int) -> Windows:
    """Return the same windows on smaller arrays. Their `past` then reaches `lookback` steps back, or a day."""
    layout, flat, index = windows.layout, windows.flat, windows.index.copy()
    day, ahead = layout.steps_per_day, layout.steps + margin_steps(layout.step_seconds)
    read = _covered(len(flat.truth), index["origin"] - max(lookback, day), index["first"] + ahead)
    weather = _covered(len(flat.weather), index["weather"] - day, index["weather"] + ahead)
    surroundings = _covered(len(flat.surroundings), index["surroundings"], index["surroundings"] + 1)

    kept = {"start": read, "origin": read, "first": read, "weather": weather, "surroundings": surroundings}
    for name, rows in kept.items():
        index[name] = (np.cumsum(rows) - rows)[index[name]]
    special = {"weather": weather, "surroundings": surroundings, "site": np.ones(len(flat.site), bool)}
    arrays = {name: values[special.get(name, read)] for name, values in flat._asdict().items()}
    return replace(windows, flat=Flat(**arrays), index=index)


def _covered(count: int, starts: Ints, ends: Ints) -> Bools:
    """Mark which of `count` rows lie in any of the ranges."""
    changes = np.zeros(count + 1, np.int64)
    np.add.at(changes, starts.clip(0, count), 1)
    np.add.at(changes, ends.clip(0, count), -1)
    return np.cumsum(changes[:-1]) > 0
