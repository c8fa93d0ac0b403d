"""What the suite hands a peer, and what it takes back. Nothing here imports pvray. Power is per unit of capacity."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

LEVELS = (0.05, 0.5, 0.95)
SUN = ["clear_power", "elevation"]


class Plant(NamedTuple):
    name: str
    latitude: float
    longitude: float
    history: pd.DataFrame
    """By `time`, without gaps in it: `power`, the sun, and the weather as it was last forecast."""
    ahead: pd.DataFrame
    """For each `issued_at`, every `time` after its `origin`, the last measurement, with what was known of it then.

    `target` marks the steps that the task asks for, and `test` the forecasts of the test period.
    """

    def forecasts(self, context: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the last `context` steps and the steps ahead, for each test forecast with a target in daylight."""
        for _, ahead in self.ahead[self.ahead["test"]].groupby("issued_at"):
            if (ahead["target"] & (ahead["elevation"] > 0)).any():
                yield self.history[: ahead["origin"].iloc[0]].iloc[-context:], ahead


class Task:
    def __init__(self, folder: Path) -> None:
        self._folder, self._started = folder, time.process_time()
        about = json.loads((folder / "task.json").read_text())
        self.step, self.test_from = pd.Timedelta(seconds=about["step_seconds"]), pd.Timestamp(about["test_from"])
        self.weather: list[str] = about["weather"]
        self.recent_power: bool = about["recent_power"]
        self.plants = [
            Plant(name, *position, *(pd.read_parquet(folder / f"{name}-{part}.parquet") for part in Plant._fields[3:]))
            for name, position in about["plants"].items()
        ]
        self.horizon = max(int(plant.ahead.groupby("issued_at").size().max()) for plant in self.plants)

    def needs_recent_power(self) -> None:
        if not self.recent_power:
            raise SystemExit("This peer forecasts from recent power, which the task does not give.")

    def hand_in(self, peer: str, parts: list[pd.DataFrame]) -> None:
        pd.concat(parts).to_parquet(self._folder.parent / "peers" / f"{peer}.parquet", index=False)
        print(f"{peer}: {time.process_time() - self._started:.0f} CPU seconds")


def answer(plant: Plant, ahead: pd.DataFrame, point: object, quantiles: object) -> pd.DataFrame:
    """Lay out a forecast of the rows of `ahead`. `quantiles` is [row, LEVELS]."""
    table = ahead[["issued_at", "time"]].assign(plant=plant.name, point=point)
    table[[f"q{level}" for level in LEVELS]] = quantiles
    return table[ahead["target"].to_numpy()]
