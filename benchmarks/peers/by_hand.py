"""What a practised user builds in an afternoon: extra trees for each plant, on the sun, the weather and recent power.

python benchmarks/peers/by_hand.py SUITE/TASK/export
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from exchange import LEVELS, SUN, Plant, Task, answer
from sklearn.ensemble import ExtraTreesRegressor

_LOOKBACKS = ("1h", "3h", "1D", "7D")
_MOST_ROWS = 30_000


def features(task: Task, plant: Plant) -> pd.DataFrame:
    ahead, history = plant.ahead, plant.history
    table = ahead[[*SUN, *task.weather]].assign(
        hour=(ahead["time"].dt.hour + ahead["time"].dt.minute / 60 + plant.longitude / 15) % 24,
        lead=(ahead["time"] - ahead["origin"]) / task.step,
    )
    if "ghi" in task.weather:
        clearness = (ahead["ghi"] / ahead["clear_ghi"].clip(lower=50)).where(ahead["elevation"] > 10)
        spread = clearness.groupby(ahead["issued_at"]).transform
        table = table.assign(clearness=clearness, clearness_mean=spread("mean"), clearness_spread=spread("std"))
        table["promised"] = clearness * ahead["clear_power"]
    if task.recent_power:
        clear = history["clear_power"].where(history["power"].notna())
        for span in _LOOKBACKS:
            index = history["power"].rolling(span).sum() / clear.rolling(span).sum().clip(lower=0.05)
            table[f"index_{span}"] = index.reindex(ahead["origin"]).to_numpy()
            table[f"held_{span}"] = table[f"index_{span}"] * ahead["clear_power"]
    return table.fillna(0)


def forecast(task: Task, plant: Plant) -> pd.DataFrame:
    x, ahead = features(task, plant).to_numpy(np.float32), plant.ahead
    power = plant.history["power"].reindex(ahead["time"]).to_numpy()
    test = ahead["test"].to_numpy()
    usable = np.flatnonzero(~test & ahead["target"] & (ahead["elevation"] > 2) & np.isfinite(power))
    train = np.random.default_rng(0).permutation(usable)[:_MOST_ROWS]
    forest = ExtraTreesRegressor(60, min_samples_leaf=10, max_features=0.4, random_state=0).fit(x[train], power[train])
    votes = np.column_stack([tree.predict(x[test]) for tree in forest.estimators_])
    return answer(plant, ahead[test], votes.mean(axis=1), np.quantile(votes, LEVELS, axis=1).T)


if __name__ == "__main__":
    task = Task(Path(sys.argv[1]))
    task.hand_in("by-hand", [forecast(task, plant) for plant in task.plants])
