"""A window as unbroken series, from weeks before its issue time to its last target, for models that read them whole."""

from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats
from pvray.features.columns import Columns
from pvray.features.layout import CONTEXT_SECONDS
from pvray.features.weather import weather_names
from pvray.features.windows import Windows


class Context(NamedTuple):
    """NaN stands for what is missing, or not known at the issue time."""

    power: Floats
    """[past], ending with the last measurement."""
    covariates: Columns
    """Each [past + ahead]: `clear_power`, and the weather as it was forecast."""
    gap: int
    """The steps between the last measurement and the first target."""


def context(window: Windows, past: int) -> Context:
    """Read one window with this many steps of its past, which may span `CONTEXT_SECONDS` at most."""
    layout, flat, (index,) = window.layout, window.flat, window.index
    if past * layout.step_seconds > CONTEXT_SECONDS:
        raise ValueError(f"a context of {past} steps is over the limit of {CONTEXT_SECONDS} seconds")
    rows = np.arange(index["origin"] + 1 - past, index["first"] + index["length"])
    own, rows = rows >= index["start"], np.maximum(rows, index["start"])  # earlier rows are another plant's
    arrived = np.maximum(flat.delay[rows[:past], 0], index["meter_gap"]) <= np.arange(past)[::-1]
    arrived &= own[:past] & layout.recent_power

    weather = flat.past_forecasts[rows]
    newest = window.weather(before=layout.steps_per_day)[0, : layout.steps_per_day + index["length"]]
    weather[-len(newest) :] = newest[-len(weather) :]
    columns = {"clear_power": flat.past[rows, -1], **dict(zip(weather_names(layout.forecast), weather.T, strict=True))}
    power = np.where(arrived, flat.past[rows[:past], 0], np.nan)
    # The clear sky is known for all times, but how far back it was worked out differs between a backtest and a request.
    own &= np.arange(len(rows)) >= np.append(np.isfinite(power[:-1]), True).argmax()
    covariates = {name: np.where(own, values, np.nan) for name, values in columns.items()}
    return Context(power, covariates, int(index["first"] - index["origin"] - 1))
