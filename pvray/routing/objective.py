"""What the point forecast minimises."""

import numpy as np

from pvray.arrays import Floats
from pvray.experiment.learning import Objective
from pvray.models.contract import Prediction

_MEDIAN_SHARE = {"rmse": 0.0, "both": 0.5, "mae": 1.0, "pinball": 1.0}
_MOST_LEVELS = 10


def point_forecast(prediction: Prediction, levels: tuple[float, ...], objective: Objective) -> Prediction:
    """Move the point between the mean, which minimises RMSE, and the median, which minimises MAE."""
    share = np.float32(_MEDIAN_SHARE[objective])
    median = prediction.quantiles[..., levels.index(0.5)]
    return prediction._replace(point=(1 - share) * prediction.point + share * median)


class Loss:
    """An objective as a number. `predictions` picks what counts from a prediction; calling it scores that."""

    def __init__(self, objective: Objective, levels: tuple[float, ...]) -> None:
        self._objective, self._levels = objective, levels
        stride = -(-len(levels) // _MOST_LEVELS)
        self._some = slice(stride // 2, None, stride)

    def predictions(self, prediction: Prediction) -> Floats:
        """[..., value]: the point forecast, or for the pinball loss an even selection of the quantiles."""
        if self._objective == "pinball":
            return prediction.quantiles[..., self._some]
        return point_forecast(prediction, self._levels, self._objective).point[..., None]

    def __call__(self, truth: Floats, predictions: Floats) -> float:
        """Score `predictions` [row, value] against `truth` [row], in % of capacity."""
        miss = (truth[:, None] - predictions).astype(np.float64) * 100
        if self._objective == "pinball":
            levels = np.array(self._levels[self._some])
            return float(np.maximum(levels * miss, (levels - 1) * miss).mean())
        mae, rmse = np.abs(miss).mean(), np.sqrt(np.square(miss).mean())
        return float({"mae": mae, "rmse": rmse, "both": np.sqrt(mae * rmse)}[self._objective])
