"""Specialists: copies of a member that have learned to do without an input."""

from typing import Literal

import numpy as np

from pvray.arrays import Bools
from pvray.features.troubles import TroubleName, in_trouble, with_troubles_mixed
from pvray.features.windows import Windows, underived

Specialty = Literal["with-gaps", "without-history"]
"""The first reads what there is, having learned from all kinds of gaps. The second never reads the plant's history."""

_GAPS: dict[TroubleName, float] = {"weather-down": 0.1, "only-irradiance": 0.3, "meter-silent": 0.5, "no-history": 0.1}
_TIMES_SHOWN = 3
_MOST_WINDOWS = 6000


def examples_for(specialty: Specialty | None, windows: Windows, seed: int) -> Windows:
    """Return the windows from which a member of this specialty learns."""
    if specialty != "with-gaps":
        return inputs_of(specialty, windows)
    random = np.random.default_rng(seed)
    shown = np.sort(random.permutation(np.tile(np.arange(len(windows)), _TIMES_SHOWN))[:_MOST_WINDOWS])
    return with_troubles_mixed(underived(windows)[shown], _GAPS, random)


def inputs_of(specialty: Specialty | None, windows: Windows) -> Windows:
    """Withhold what a member of this specialty does not read."""
    return in_trouble(windows, "no-history") if specialty == "without-history" else windows


def trained_for(specialty: Specialty | None, windows: Windows) -> Bools:
    """[window], false where it is denied something that a member of this specialty has always had."""
    lacks_weather = (windows.index["weather_gap"] > 0) | windows.index["only_irradiance"]
    return ~(lacks_weather & (specialty == "without-history"))
