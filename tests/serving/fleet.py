"""A small portfolio that bids a day ahead, with exports that grow, on a clock that the test sets."""

from contextlib import contextmanager

import numpy as np
import pandas as pd

import pvray
from tests.models.tiny import TINY
from tests.serving.support import listening, make_app
from tests.synthetic import make_site, make_table

DAY = pd.Timedelta("1D")
START = pd.Timestamp("2024-04-01T10:00", tz="Europe/Berlin")
TRAINED = ("farm-north", "farm-west", "shed")
SITES = {
    name: make_site(name, longitude=9.0 + number, capacity_kw=kw, limit_kw=kw, interval_label="beginning")
    for number, (name, kw) in enumerate(
        {"farm-north": 900.0, "farm-west": 500.0, "shed": 10.0, "farm-new": 300.0}.items()
    )
}
_STATED = {"capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"}


def keys_of(plant):
    return SITES[plant].model_dump(include=_STATED)


def _table(plant, seed):
    """The forecasts of the weather get better after the start, so that newer members are better."""
    table = make_table(SITES[plant], days=66, seed=seed)
    bias = np.where(table.index < START, 0.7, 1)
    return table.assign(ghi_forecast=(table["ghi_forecast"] * bias).round(2))


TABLES = {plant: _table(plant, seed) for seed, plant in enumerate(SITES)}


class Fleet:
    def __init__(self, folder, scratch=None):
        self.folder, self.run, self.state = folder, folder / "run", scratch and scratch / "state"
        self.move_to(START)

    def move_to(self, time):
        self.now = time
        for plant, table in TABLES.items():
            known = table[: (time + 2 * DAY).tz_convert("UTC")]
            power = known["power_kw"].where(known.index < time)
            known[["ghi_forecast"]].assign(power_kw=power).to_csv(self.folder / f"{plant}.csv")

    def train(self):
        pvray.run(self.experiment(TRAINED), self.run, until="train")

    def experiment(self, plants):
        lightgbm = TINY["lightgbm"] | {"scope": "fleet"}
        return {
            "plants": [{"id": plant, "path": f"{self.folder}/{plant}.csv"} | keys_of(plant) for plant in plants],
            "groups": {"farms": ["farm-*"]},
            "source": {"power": "power_kw", "interval_label": "beginning", "forecast": {"ghi": "ghi_forecast"}},
            "task": {"issue_at": "10:00", "covers": "next_day", "neighbours": False},
            "search": {"families": ["lightgbm"], "trials": 1, "preset": "fast", "settings": {"lightgbm": lightgbm}},
            "training": {"folds": 2},
        }

    @contextmanager
    def serving(self, **settings):
        """Yield the URL of a live service. `tick` then does what is due."""
        self.app = make_app(self.run, state=self.state, clock=lambda: self.now.timestamp(), live=True, **settings)
        with listening(self.app) as url:
            yield url

    def tick(self, later=0 * DAY):
        self.move_to(self.now + later)
        self.app.state.runs.services["run"].release.refresh()
        self.app.state.runs.schedules["run"].tick()
