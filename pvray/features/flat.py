"""The arrays that a set of windows shares."""

from typing import NamedTuple

from pvray.arrays import Bools, Floats, Ints


class Flat(NamedTuple):
    """Arrays of [time] or [time, feature], with the plants end to end."""

    truth: Floats
    typical: Bools
    night: Bools
    size: Floats
    """The plant's effective capacity, with its stated and found changes, over its site's capacity."""
    limit: Floats
    """The most that it is known to deliver."""
    past: Floats
    delay: Ints
    solar: Floats
    recent: Floats
    daily: Floats
    weather: Floats
    """Longer than the others where forecasts come in runs: each window then has rows of its own."""
    past_forecasts: Floats
    """The weather of each time's last run."""
    site: Floats
    """[plant, feature]"""
    surroundings: Floats
    """[window, SURROUNDINGS], or one row of NaN for all of a plant's windows."""
