"""The troubles that a service meets, laid on windows that had everything.

Members learn from such windows how to do without an input, and the router learns whom to pick then.
"""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from pvray.arrays import Bools, Ints
from pvray.features.layout import Layout, margin_steps
from pvray.features.rows import rows
from pvray.features.weather import has_irradiance
from pvray.features.windows import Windows, underived
from pvray.features.withholding import other_variables

TroubleName = Literal["weather-down", "only-irradiance", "meter-silent", "no-history"]
TROUBLES: tuple[TroubleName, ...] = get_args(TroubleName)

SILENT_DAYS = 4
"""How long the meter has been silent where that is not drawn at random."""

_FOREVER = 10**6  # steps
_SILENCES_DAYS = (0.25, 6.0)
_DOWN_FOR_DAYS, _ENDS_EARLY = 0.2, 0.2  # shares of the weather's outages; the rest begin at the issue time
_WITHOUT_NEIGHBOURS = 0.15
_SAMPLED_TARGETS, _SAMPLED_WINDOWS = 15_000, 400
_ANOTHER_TROUBLE = 0.1


def possible_troubles(layout: Layout) -> list[TroubleName]:
    """List those that take something from a run with these inputs."""
    applies: dict[TroubleName, bool] = {
        "weather-down": bool(layout.forecast),
        "only-irradiance": has_irradiance(layout.forecast) and bool(other_variables(layout).any()),
        "meter-silent": layout.recent_power,
        "no-history": layout.recent_power,
    }
    return [trouble for trouble in TROUBLES if applies[trouble]]


def in_trouble(
    windows: Windows, trouble: TroubleName, which: Bools | None = None, random: np.random.Generator | None = None
) -> Windows:
    """Lay a trouble on `which` windows, by default on all. With `random`, each has it for a time of its own."""
    which = np.ones(len(windows), bool) if which is None else which
    index = windows.index.copy()
    match trouble:
        case "weather-down":
            index["weather_gap"][which] = _weather_gaps(windows, random)[which]
        case "only-irradiance":
            index["only_irradiance"][which] = True
        case "meter-silent":
            days = random.uniform(*_SILENCES_DAYS, len(windows)) if random else np.full(len(windows), SILENT_DAYS)
            steps = np.rint(days * windows.layout.steps_per_day)
            index["meter_gap"][which] = np.maximum(index["meter_gap"], steps)[which]
        case "no-history":
            index["meter_gap"][which] = _FOREVER
    return replace(windows, index=index, derived={})


def with_troubles_mixed(windows: Windows, chances: dict[TroubleName, float], random: np.random.Generator) -> Windows:
    """Give each window each trouble by its chance, so that some have none and some several."""
    for trouble in possible_troubles(windows.layout):
        windows = in_trouble(windows, trouble, random.random(len(windows)) < chances[trouble], random)
    return windows


def trouble_sample(windows: Windows, seed: int) -> Windows:
    """Draw some of the windows for each possible trouble. A few get another one as well."""
    random, bare = np.random.default_rng(seed), underived(windows)
    count = min(_SAMPLED_TARGETS // windows.layout.steps, _SAMPLED_WINDOWS)
    scored, parts = np.flatnonzero(windows.scored().any(axis=1)), [bare[:0]]
    for trouble in possible_troubles(windows.layout):
        drawn = bare[np.sort(random.permutation(scored)[:count])]
        parts.append(in_trouble(drawn, trouble, random=random))
    return with_troubles_mixed(Windows.join(parts), dict.fromkeys(TROUBLES, _ANOTHER_TROUBLE), random)


def with_some_neighbours_silent(windows: Windows, seed: int) -> Windows:
    if not windows.layout.neighbours:
        return windows
    index = windows.index.copy()
    index["silent"] = silent = np.random.default_rng(seed).random(len(windows)) < _WITHOUT_NEIGHBOURS
    table = rows(windows).copy()
    summaries = {name: values[silent] for name, values in windows.derived.items() if name in ("recent", "daily")}
    table[silent] = rows(replace(windows, index=index[silent], derived=summaries))
    return replace(windows, index=index, derived=windows.derived | {"rows": table})


def _weather_gaps(windows: Windows, random: np.random.Generator | None) -> Ints:
    layout, margin = windows.layout, margin_steps(windows.layout.step_seconds)
    before_the_first = np.rint(windows.hours_ahead()[:, 0] * 3600 / layout.step_seconds).astype(np.int64) - 1
    from_now = before_the_first + layout.steps + margin
    if random is None:
        return from_now
    draw, later_steps = random.random(len(windows)), random.integers(1, layout.steps + 1, len(windows))
    return np.select([draw < _DOWN_FOR_DAYS, draw > 1 - _ENDS_EARLY], [_FOREVER, later_steps + margin], from_now)
