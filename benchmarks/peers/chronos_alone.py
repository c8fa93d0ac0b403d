"""Chronos-2 with no training: three weeks of context at the data's own step, and the weather forecast as covariates.

python benchmarks/peers/chronos_alone.py SUITE/TASK/export
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from chronos import Chronos2Pipeline
from exchange import LEVELS, Task, answer

_CONTEXT = pd.Timedelta(days=21)
_TELLING = ("ghi", "cloud_cover", "relative_humidity")


def main(task: Task) -> None:
    task.needs_recent_power()
    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    known = ["clear_power", *(name for name in task.weather if name in _TELLING or name.startswith("power_forecast_"))]
    grid, parts = list(pipeline.quantiles), []

    def columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name: table[name].to_numpy(np.float32) for name in known}

    for plant in task.plants:
        for past, ahead in plant.forecasts(_CONTEXT // task.step):
            series = {"past_covariates": columns(past), "future_covariates": columns(ahead)}
            (result,) = pipeline.predict([series | {"target": past["power"].to_numpy(np.float32)}], len(ahead))
            quantiles = result[0].numpy().T.clip(0)
            # Halfway between the mean and the median, which suits the suite's loss best.
            point = (np.trapezoid(quantiles, grid) / (grid[-1] - grid[0]) + quantiles[:, grid.index(0.5)]) / 2
            parts.append(answer(plant, ahead, point, quantiles[:, [grid.index(level) for level in LEVELS]]))
    task.hand_in("chronos-2-alone", parts)


if __name__ == "__main__":
    main(Task(Path(sys.argv[1])))
