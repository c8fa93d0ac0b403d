"""Chronos-2 with its real weights, which the first test downloads."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pvray.experiment.task import Task
from pvray.features.windows import Windows
from pvray.models.contract import Job
from pvray.models.pretrained.checkpoint import WEIGHTS_VARIABLE, MissingWeights
from pvray.models.registry import get_family
from tests.models.plants import assert_usable, constant_error, mean_error
from tests.synthetic import make_site, make_spec, make_table, make_windows

pytestmark = pytest.mark.slow

SITE = make_site(step=timedelta(minutes=15))
TABLE = make_table(SITE, days=14)
TASK = Task(issue_at="10:00", covers="next_day")
WINDOWS = make_windows(SITE, TABLE, TASK)
LATE = WINDOWS[9:12]


def build():
    return get_family("chronos-2").build({"context_blocks": 256}, make_spec(WINDOWS))


@pytest.fixture(scope="module")
def model():
    model = build()
    model.fit(WINDOWS[:0], Job())
    return model


@pytest.fixture(scope="module")
def forecast(model):
    return model.predict(LATE)


def test_without_training_it_follows_the_sun_and_the_weather(forecast):
    assert_usable(forecast, LATE)
    assert mean_error(forecast.point, LATE) < 0.45 * constant_error(LATE)


def test_it_reads_history_older_than_a_week_and_the_newest_but_nothing_later(model, forecast):
    issued_at = pd.Timestamp(LATE.issued_at[0], unit="s", tz="UTC")

    def halved(start, end):
        table = TABLE.copy()
        table.loc[issued_at + pd.Timedelta(start) : issued_at + pd.Timedelta(end), "power_kw"] *= 0.5
        return np.abs(model.predict(make_windows(SITE, table, TASK)[9:10]).point - forecast.point[:1]).max()

    assert halved("1s", "9D") < 1e-5
    assert halved("-3h", "0s") > 1e-3
    assert halved("-10D", "-8.5D") > 1e-3


def test_a_young_plant_does_not_read_the_history_of_the_one_before_it(model):
    other = make_site("other", step=SITE.step)
    joined = Windows.join([make_windows(other, make_table(other, days=14, seed=1), TASK)[-1:], WINDOWS[3:4]])
    np.testing.assert_allclose(model.predict(joined).point[1:], model.predict(WINDOWS[3:4]).point, atol=1e-5)


def test_it_stays_within_the_capacity_without_any_history_or_weather(model):
    windows = make_windows(SITE, TABLE * np.nan, TASK)[9:10]
    assert_usable(forecast := model.predict(windows), windows)
    assert 0.1 < forecast.point.max() < 1


def test_what_is_stored_names_the_weights_and_refuses_others(model, forecast, monkeypatch, tmp_path):
    (stored,) = model.dump().values()
    assert b"amazon/chronos-2" in stored
    assert len(stored) < 200
    (loaded := build()).restore(model.dump())
    np.testing.assert_allclose(loaded.predict(LATE[:1]).point, forecast.point[:1], atol=1e-5)

    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path))
    with pytest.raises(MissingWeights, match=r"has no config\.json"):
        loaded.predict(LATE)
    for name in ("config.json", "model.safetensors"):
        (tmp_path / name).write_text("{}")
    with pytest.raises(MissingWeights, match="other weights than the run was trained with"):
        loaded.predict(LATE)
