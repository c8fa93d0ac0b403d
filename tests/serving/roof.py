"""A roof whose meter export grows, with weather from the stand-in, and a live service on a clock that the test sets."""

from contextlib import contextmanager

import pandas as pd
import yaml
from typer.testing import CliRunner

import pvray
from pvray.cli.main import app
from tests.models.tiny import TINY
from tests.serving.support import local_client, make_app
from tests.synthetic import make_site
from tests.weather.standin import true_table

SITE = make_site(interval_label="ending")
TEST_FROM = pd.Timestamp("2025-03-14T23:00Z")  # the clocks change on 30 March
EVERY = pd.Timedelta("6h")
TRUTH = true_table(SITE, "2025-02-08", 70)


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def train(folder):
    """`init` and `run`, with a small search."""
    folder.mkdir(parents=True, exist_ok=True)
    TRUTH.to_csv(folder / "roof.csv")
    place = ["--timezone", SITE.timezone, "--position", "48,11", "--set", "interval_label=ending"]
    command("init", folder / "roof.csv", *place, "--weather", "open-meteo", "--out", file := folder / "experiment.yaml")
    written = yaml.safe_load(file.read_text())
    written["plants"][0] |= {"capacity_kw": SITE.capacity_kw, "tilt": SITE.tilt, "azimuth": SITE.azimuth}
    written["source"]["weather"][0]["models"] = ["icon_global"]
    written["task"] = {"every": "6h", "horizon": "54h", "test_from": TEST_FROM.isoformat()}
    written["search"] |= {"families": ["lightgbm"], "trials": 1, "preset": "fast"}
    written["search"]["settings"] = {"lightgbm": TINY["lightgbm"] | {"scope": "fleet"}}
    file.write_text(yaml.safe_dump(written | {"training": {"folds": 2}}))
    pvray.run(file, folder / "run", until="backtest")


class Roof:
    def __init__(self, folder, scratch):
        self.run, self.export, self.scratch = folder / "run", folder / "roof.csv", scratch
        self.move_to(TEST_FROM)

    def move_to(self, time, logging=True):
        self.now = pd.Timestamp(time)
        if logging:
            TRUTH[: self.now].to_csv(self.export)

    @contextmanager
    def serving(self, **settings):
        """Yield a client of a live service, whose `tick` does what is due."""
        application = make_app(
            self.run, state=self.scratch / "state", clock=lambda: self.now.timestamp(), live=True, **settings
        )
        with local_client(application) as http:
            http.tick = application.state.runs.schedules["run"].tick
            yield http


def latest(http, **query):
    response = http.get("/v1/plants/roof/forecast", params=query)
    assert response.status_code == 200, response.text
    return response.json()


def problems(http):
    status = http.get("/v1/status").json()
    return {problem["kind"] for each in (*status["runs"], *status["plants"]) for problem in each["problems"]}
