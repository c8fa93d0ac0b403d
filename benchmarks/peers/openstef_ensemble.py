"""OpenSTEF's ensemble with learned weights, for each plant. It needs Python 3.12.

python benchmarks/peers/openstef_ensemble.py SUITE/TASK/export

It is set up for the task's longest lead, so none of its lags is newer than an issue time, and one call forecasts the
whole test period. That is fair only to tasks that issue once for each target, a day ahead.
"""

import sys
from pathlib import Path

import pandas as pd
from exchange import LEVELS, Plant, Task, answer
from openstef_core.datasets import TimeSeriesDataset
from openstef_core.types import LeadTime, Q
from openstef_meta.presets import EnsembleForecastingWorkflowConfig, create_ensemble_forecasting_workflow
from openstef_models.presets.forecasting_workflow import LocationConfig

_ITS_NAMES = {
    "power": "load",
    "ghi": "radiation",
    "temp_air": "temperature",
    "wind_speed": "windspeed",
}


def forecast(task: Task, plant: Plant) -> pd.DataFrame:
    targets = plant.ahead[plant.ahead["target"]]
    if not task.weather or targets["time"].duplicated().any():
        raise SystemExit("This peer runs on tasks that have a weather forecast and issue once for each target.")
    table = plant.history.loc[targets["time"].min() : targets["time"].max(), ["power", *task.weather]].copy()
    table.loc[targets["time"], task.weather] = targets[task.weather].to_numpy()  # as known at the issue time
    table = table.rename(columns=_ITS_NAMES).rename_axis("timestamp").astype(float)
    workflow = create_ensemble_forecasting_workflow(
        EnsembleForecastingWorkflowConfig(
            model_id=plant.name,
            sample_interval=task.step.to_pytimedelta(),
            horizons=[LeadTime((task.horizon * task.step).to_pytimedelta())],
            quantiles=[Q(level) for level in LEVELS],
            location=LocationConfig(coordinate=(round(plant.latitude, 4), round(plant.longitude, 4))),
            completeness_threshold=0,  # or it refuses a history with long gaps
            mlflow_storage=None,
        )
    )

    def dataset(rows: pd.DataFrame) -> TimeSeriesDataset:
        return TimeSeriesDataset(rows, sample_interval=task.step.to_pytimedelta())

    workflow.fit(dataset(table[: task.test_from]))
    test = targets[targets["test"]]
    result = workflow.predict(dataset(table), forecast_start=task.test_from).data.reindex(test["time"])
    quantiles = result[[Q(level).format() for level in LEVELS]].to_numpy()
    return answer(plant, test, quantiles[:, 1], quantiles)


if __name__ == "__main__":
    task = Task(Path(sys.argv[1]))
    task.needs_recent_power()
    task.hand_in("openstef", [forecast(task, plant) for plant in task.plants])
