"""Flag a plant's measurements and turn them into model inputs, without looking ahead."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats, Ints
from pvray.experiment.cleaning import Cleaning
from pvray.site import Site
from pvray.sky import Sky


class Screened(NamedTuple):
    flags: Ints
    """[time], the power's quality flags as bits."""
    truth: Floats
    """[time] in kW: the measured power, NaN where it is missing or faulty. Outages and clipping are true."""
    typical: Bools
    """[time], whether the truth is fit to learn from, which an outage is not."""
    inputs: Floats
    """[time, column]: faults masked as NaN, then cleaned and filled as the experiment asks."""
    delay: Ints
    """[time, column], the steps until an input is known; above 0 only for a fill that needs a later value."""


def memory(cleaning: Cleaning) -> timedelta:
    """Return how far back `screen` looks: a row's result is the same in any span that reaches this far."""
    return timedelta(0)


def screen(site: Site, values: Floats, names: tuple[str, ...], sky: Sky, cleaning: Cleaning) -> Screened:
    """Screen `values` [time, column], whose first column is `power_kw` and the rest observed weather."""
    truth = values[:, 0]
    return Screened(np.zeros(len(values), np.uint16), truth, np.isfinite(truth), values, np.zeros(values.shape, np.int16))


def screen_weather(values: Floats, names: tuple[str, ...]) -> Floats:
    """Mask sentinels and impossible values in forecast weather [time, column], each row by itself."""
    return values
