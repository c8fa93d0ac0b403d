"""Whatever arrives in whatever order, the store knows what docs/sources.md says that it does."""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pvray.bundle.store import Bundle
from pvray.experiment import load_experiment
from pvray.features.timeline import Readings
from pvray.serving.live.feeds import Feeds
from pvray.serving.service.intake import take_in
from pvray.serving.store.database import Database
from pvray.serving.store.source import stored
from pvray.sources.contract import Contribution, Rank
from pvray.sources.merge import known_at
from tests.pipeline.stored import FORMATS

HOUR = 3600
START = int(pd.Timestamp("2024-04-05T20:00Z").timestamp())  # the hours lie on both sides of a row's end
HOURS = range(8)
NOW = 5
BLANK = "blank"
BUNDLE = Bundle.open(FORMATS / "2" / "run")

hours, values = st.sampled_from(HOURS), st.integers(1, 4)
past, runs = st.sampled_from(HOURS[: NOW + 1]), st.integers(-3, NOW)
EVENTS = st.one_of(
    st.tuples(st.just("file"), past, st.sampled_from([1, 2, 3, BLANK, None]), st.booleans()),
    st.tuples(st.just("post"), past, st.none() | values, st.sampled_from([None, False, True])),
    st.tuples(st.just("file_run"), hours, runs, values),
    st.tuples(st.just("post_run"), hours, runs, values),
    st.tuples(st.just("post_undated"), hours, values),
)


def seconds(hour):
    return START + hour * HOUR


class Rule:
    """The documented rule, a value at a time."""

    def __init__(self):
        self.table, self.posted_power, self.posted_marks, self.runs = {}, {}, {}, {}

    def file(self, hour, power, is_curtailed):
        if power is not None:  # a row that is left out says nothing
            self.table[hour] = None if power == BLANK or is_curtailed else power

    def post(self, hour, power, is_curtailed):
        if power is not None:
            self.posted_power[hour] = power
        if is_curtailed is not None:
            self.posted_marks[hour] = is_curtailed

    def file_run(self, hour, run, ghi):
        self.runs[hour, run, "copied"] = ghi

    def post_run(self, hour, run, ghi):
        self.runs[hour, run, "posted"] = ghi

    def post_undated(self, hour, ghi):
        has_a_run = any(key[0] == hour and key[1] > -np.inf for key in self.runs)
        if ghi != self.ghi(hour, NOW):
            self.runs[hour, min(hour, NOW) if hour > NOW or has_a_run else -np.inf, "posted"] = ghi

    def power(self, hour, time):
        if hour > time or self.posted_marks.get(hour):
            return None
        return self.posted_power.get(hour, self.table.get(hour))

    def ghi(self, hour, time):
        out = [key for key in self.runs if key[0] == hour and key[1] <= min(hour, time)]
        return self.runs[max(out)] if out else None


class Server:
    """Real files, followed into a real store."""

    def __init__(self, folder):
        self._folder, self._feeds, self.database = folder, Feeds(), Database.in_folder(folder)
        self._rows, self._runs = {-3: (1, False), -2: (1, False)}, {(hour, -9): 9 for hour in (-4, -3)}
        source = {"power": {"column": "kw", "unit": "kW"}, "curtailed": "held", "interval_label": "instant"}
        source["weather"] = [{"path": str(folder / "runs.csv"), "issued_at": "run", "forecast": {"ghi": "ghi"}}]
        keys = {"plants": [{"id": "north", "path": str(folder / "meter.csv")}], "source": source}
        (plant,) = load_experiment(keys | {"task": {"every": "2h", "horizon": "4h"}}).plants
        north = BUNDLE.manifest.plants["north"].model_copy(update={"described": plant.with_conventions(())})
        self.manifest, self.site = BUNDLE.manifest.model_copy(update={"plants": {"north": north}}), north.site

    def close(self):
        self._feeds.close()
        self.database.close()

    def file(self, hour, power, is_curtailed):
        self._rows.pop(hour, None) if power is None else self._rows.update({hour: (power, is_curtailed)})
        self._read_files()

    def file_run(self, hour, run, ghi):
        # Each run fills the hours between its rows, so one row is exported at a time.
        self._runs = {(-4, -9): 9, (-3, -9): 9, (hour, run): ghi}
        self._read_files()

    def post(self, hour, power, is_curtailed):
        self._post(measured=self._one(hour, power_kw=power, curtailed=is_curtailed))

    def post_run(self, hour, run, ghi):
        self._post(weather=self._one(hour, ghi=ghi)._replace(issued_at=np.array([seconds(run)])))

    def post_undated(self, hour, ghi):
        self._post(weather=self._one(hour, ghi=ghi))

    def known(self, time):
        span = seconds(HOURS[0]), seconds(HOURS[-1])
        known = known_at(seconds(time), stored(self.database, self.site, span), self.site, span, None)
        tables = {"power_kw": known.measured, "ghi": known.newest_weather(seconds(time))}
        columns = (table.on(START, HOUR, len(HOURS)).get(name, [np.nan] * len(HOURS)) for name, table in tables.items())
        return [[None if np.isnan(value) else value for value in column] for column in columns]

    def _one(self, hour, **given):
        return Readings(np.array([seconds(hour)]), {name: np.array([v], np.float32) for name, v in given.items()})

    def _post(self, **readings):
        self._take_in(Contribution(Rank.POSTED, **readings))

    def _take_in(self, given):
        with self.database.transaction(flush=False):
            take_in(self.database, self.manifest, self.site, given, seconds(NOW), seconds(NOW))

    def _read_files(self):
        def stamp(hour):
            return pd.Timestamp(seconds(hour), unit="s", tz="UTC").isoformat()

        rows = (
            f"{stamp(at)},{'' if kw == BLANK else kw},{int(held)}\n" for at, (kw, held) in sorted(self._rows.items())
        )
        early = (f"{stamp(at)},0,0\n" for at in range(-16, -3))
        (self._folder / "meter.csv").write_text("".join(["time,kw,held\n", *early, *rows]))
        runs = (f"{stamp(at)},{stamp(run)},{ghi}\n" for (at, run), ghi in self._runs.items())
        (self._folder / "runs.csv").write_text("".join(["time,run,ghi\n", *runs]))
        for _ in range(2):  # a file that ends earlier than it did is believed the second time
            with self._feeds.round():
                feeds = self._feeds.gather(self.manifest, [self.site], seconds(NOW), seconds(NOW), seconds(NOW))
        assert feeds[self.site].troubles == {}
        self._take_in(feeds[self.site])


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.lists(EVENTS, min_size=6, max_size=16))
def test_what_is_known_at_each_time_follows_the_rule(events):
    rule = Rule()
    with tempfile.TemporaryDirectory() as folder, closing(Server(Path(folder))) as server:
        for name, *arguments in events:
            getattr(rule, name)(*arguments)
            getattr(server, name)(*arguments)
        for time in range(-4, NOW + 2):
            expected = [[rule.power(hour, time) for hour in HOURS], [rule.ghi(hour, time) for hour in HOURS]]
            assert server.known(time) == expected, time


@pytest.mark.parametrize("stored_mean", [None, 50.0])
def test_the_mean_of_a_requests_irradiances_counts_whatever_is_stored(stored_mean):
    site, time = BUNDLE.manifest.plants["north"].site, np.array([START])
    layout = BUNDLE.manifest.spec.layout.model_copy(
        update={"forecast": ("ghi", "ghi_a", "ghi_b"), "sources": ("a", "b")}
    )
    sent = Contribution(Rank.REQUEST, weather=Readings(time, {"ghi_a": np.array([100.0]), "ghi_b": np.array([300.0])}))
    kept = Contribution(Rank.POSTED, weather=Readings(time, {"ghi": np.array([stored_mean], float)}))
    assert known_at(START, [sent, kept], site, (START, START), layout).weather.columns["ghi"].tolist() == [200]
