"""AutoGluon-TimeSeries: one predictor for the fleet, with its pretrained model, in the time of pvray's search.

python benchmarks/peers/autogluon_fleet.py SUITE/TASK/export [SECONDS]
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor
from exchange import LEVELS, SUN, Task, answer

_CONTEXT = pd.Timedelta(days=14)
_VALIDATION_WINDOWS = 8


def models(task: Task) -> dict[str, dict]:
    # Across items Chronos-2 would see later days, and with its own longer context it runs out of time on a CPU.
    chronos = {"model_path": "amazon/chronos-2", "cross_learning": False, "context_length": _CONTEXT // task.step}
    plain = ("SeasonalNaive", "DirectTabular", "RecursiveTabular", "TemporalFusionTransformer")
    return {name: {} for name in plain} | {"Chronos2": chronos}


def frame(tables: dict[str, pd.DataFrame]) -> TimeSeriesDataFrame:
    return TimeSeriesDataFrame(
        pd.concat({key: table.tz_localize(None) for key, table in tables.items()}).rename_axis(["item_id", "timestamp"])
    )


def main(task: Task, seconds: int, scratch: str) -> None:
    task.needs_recent_power()
    known, per_day = [*SUN, *task.weather], pd.Timedelta(days=1) // task.step
    predictor = TimeSeriesPredictor(
        target="power",
        prediction_length=task.horizon,
        known_covariates_names=known,
        freq=task.step,
        eval_metric="MAE",
        eval_metric_seasonal_period=per_day,
        quantile_levels=list(LEVELS),
        path=scratch,
    )
    # The history ends with the last training target, and with weather it begins where that does.
    training = {}
    for plant in task.plants:
        learned = plant.ahead.loc[~plant.ahead["test"], "time"]
        training[plant.name] = plant.history.loc[learned.min() : learned.max(), ["power", *known]]
    # Windows that are a day and five hours apart end at many times of day.
    apart = per_day + pd.Timedelta(hours=5) // task.step
    options = {"num_val_windows": _VALIDATION_WINDOWS, "val_step_size": apart, "refit_every_n_windows": None}
    predictor.fit(frame(training), time_limit=seconds, hyperparameters=models(task), **options)

    parts = []
    for plant in task.plants:
        pairs = {str(at): pair for at, pair in enumerate(plant.forecasts(_CONTEXT // task.step))}
        pasts = {key: past[["power", *known]] for key, (past, _) in pairs.items()}
        futures = {
            key: ahead.set_index("time")[known].reindex(
                pd.date_range(ahead["time"].iloc[0], periods=task.horizon, freq=task.step)
            )
            for key, (_, ahead) in pairs.items()
        }
        result = predictor.predict(frame(pasts), known_covariates=frame(futures))
        for key, (_, ahead) in pairs.items():
            own = result.loc[key].iloc[: len(ahead)]
            point = (own["mean"] + own["0.5"]).to_numpy() / 2
            parts.append(answer(plant, ahead, point, own[[str(level) for level in LEVELS]].to_numpy()))
    task.hand_in("autogluon", parts)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Task(Path(sys.argv[1])), int(sys.argv[2]) if sys.argv[2:] else 300, folder)
