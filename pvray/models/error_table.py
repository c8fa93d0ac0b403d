"""Quantiles for a model that has only a point forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats

_MOST_GROUPS = 10
_GROUP_ROWS = 150


class ErrorTable(NamedTuple):
    """Errors by the size of the forecast: under a clear sky they are small and point down, under clouds up."""

    forecasts: Floats
    """[group], rising."""
    errors: Floats
    """[group, level]"""

    @classmethod
    def learn(cls, forecast: Floats, truth: Floats, weight: Floats, levels: Sequence[float]) -> "ErrorTable":
        groups = np.array_split(np.argsort(forecast), min(len(forecast) // _GROUP_ROWS + 1, _MOST_GROUPS))
        error = truth - forecast
        errors = [np.quantile(error[rows], levels, weights=weight[rows], method="inverted_cdf") for rows in groups]
        return cls(np.array([forecast[rows].mean() for rows in groups]), np.array(errors))

    def quantiles(self, forecast: Floats) -> Floats:
        """From [...] to [..., level]."""
        return np.stack([forecast + np.interp(forecast, self.forecasts, errors) for errors in self.errors.T], axis=-1)
