"""What a request has to forecast from: how much weather, how fresh a history, and whether the run knows the plant."""

from collections.abc import Iterable
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.features.silence import Silence
from pvray.features.windows import Windows
from pvray.features.withholding import other_variables

_WEEK_HOURS = 7 * 24


class Weather(IntEnum):
    WHOLE = 0
    PARTIAL = 1
    """The irradiance is there, but most other variables are not."""
    NONE = 2


class History(IntEnum):
    FRESH = 0
    OLD = 1
    NONE = 2
    """Nothing of the last week."""


class Situation(NamedTuple):
    is_new: bool
    history: History
    weather: Weather

    @property
    def key(self) -> str:
        """Its name in a bundle."""
        return _KEYS[self]

    def nearest(self, learned: Iterable["Situation"]) -> "Situation | None":
        """Choose the learned situation that may stand in for this one, if any may."""
        alike = [other for other in learned if (other.weather == Weather.NONE) == (self.weather == Weather.NONE)]
        if self.is_new and self.history == History.NONE and self.weather != Weather.NONE:
            # Nothing tells its true size, which only plants that were left out show the effect of.
            alike = [other for other in alike if other.is_new and other.history == History.NONE]
        return min((other for other in alike if self.is_new or not other.is_new), key=self._distance, default=None)

    def _distance(self, other: "Situation") -> int:
        history, weather = abs(self.history - other.history), abs(self.weather - other.weather)
        return 4 * history + 2 * (self.is_new != other.is_new) + weather


SITUATIONS = tuple(Situation(*fields) for fields in product((False, True), History, Weather))
UNTROUBLED = SITUATIONS[0]
_KEYS = {
    each: f"plant={'new' if each.is_new else 'seen'},history={each.history.name},weather={each.weather.name}".lower()
    for each in SITUATIONS
}


class Presence(NamedTuple):
    """All fields are [window, step]."""

    situation: Ints
    """The position in `SITUATIONS`."""
    silent_hours: Floats
    """Since the last reading, if the meter has missed daylight since. At most a week."""
    missing_share: Floats
    """Of the weather's variables beside the irradiance."""

    @classmethod
    def of(cls, windows: Windows, is_new: Bools | bool = False) -> "Presence":
        """`is_new` [window] marks the plants that the run has not seen."""
        hours, missing, weather = np.moveaxis(windows.derive("presence", _presence), -1, 0)
        history = (hours > 0).astype(int) + (hours >= _WEEK_HOURS)
        plant = np.reshape(is_new, (-1, 1))
        return cls((plant * len(History) + history) * len(Weather) + weather.astype(int), hours, missing)

    def features(self, use: Bools) -> Floats:
        """[row, feature] for the targets in `use`, as the error predictor reads them."""
        fields = np.array(SITUATIONS, np.float32)[self.situation[use]]
        return np.column_stack([fields, self.silent_hours[use], self.missing_share[use]])


def _presence(windows: Windows) -> Floats:
    layout = windows.layout
    table = np.zeros((len(windows), layout.steps, 3), np.float32)
    if layout.recent_power:
        table[..., 0] = _silent_hours(windows)[:, None]
    if (others := other_variables(layout)).any():
        table[..., 1] = np.isnan(windows.weather()[..., others]).mean(axis=-1)
        table[windows.is_of(layout.weatherless), :, 1] = 0
    table[..., 2] = np.where(windows.lacks_weather(), Weather.NONE, table[..., 1] > 0.5)
    return table


def _silent_hours(windows: Windows) -> Floats:
    flat, origin, step = windows.flat, windows.index["origin"], windows.layout.step_seconds
    measured = np.isfinite(flat.past[:, 0]) & (flat.delay[:, 0] == 0)
    silence, heard_until = Silence.of(measured, flat.night, step), np.maximum(origin - windows.index["meter_gap"], 0)
    last = silence.last_reading[heard_until]
    hours = np.minimum((origin - last) * (step / 3600) * silence.holds_at(origin, heard_until), _WEEK_HOURS)
    never_measured = (last < windows.index["start"]) | (origin - windows.index["meter_gap"] < windows.index["start"])
    return np.where(never_measured, _WEEK_HOURS, hours)
