"""One power curve, logged in many uneven ways, gives the same energy."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pvray.data.load import load_recent
from pvray.errors import UserError
from tests.data.samples import findings, load, plant_at, power_in, roof, save

START, DAYS, DAY = pd.Timestamp("2024-05-13", tz="UTC"), 3, 86400
SECONDS = np.arange(DAYS * DAY + 1)


def curve(random, limit=10):
    """The power in kW at each second: the sun from 05:00 to 19:00, under clouds that take an hour or two to pass."""
    sun = np.sin(np.pi * (SECONDS % DAY / 3600 - 5) / 14).clip(min=0) ** 1.5
    clouds = np.interp(SECONDS, SECONDS[::7200], random.uniform(0.5, 1, len(SECONDS[::7200])))
    return np.minimum(9 * sun * clouds, limit)


def stamps_of(logger, kw, random):
    if logger == "random steps":
        seconds = np.cumsum(random.integers(60, 420, 3000))
    elif logger == "drifting":
        seconds = np.arange(7, len(kw), random.integers(301, 310))
    elif logger == "wandering":
        seconds = np.arange(300, len(kw), 300) + random.integers(-70, 70, DAYS * 288)
    elif logger == "slower when dim":
        seconds = SECONDS[SECONDS % np.where(kw > 3, 60, 600) == 0]
    elif logger == "changes its step":
        seconds = SECONDS[SECONDS % np.where(SECONDS < 2 * DAY, 300, 900) == 0]
    else:
        polled = SECONDS[:: 60 if logger == "on change, polled" else 7]
        seconds = polled[np.diff(np.round(kw[polled] * 10), prepend=-1) != 0]
    return seconds[seconds < len(kw)]


def written(folder, layout, seconds, values, unit):
    time = START + pd.to_timedelta(seconds, unit="s")
    stamps = time.strftime("%Y-%m-%dT%H:%M:%SZ")
    if layout == "offsets in JSON":
        values = dict(sorted(zip(map(str, seconds), values, strict=True)))
        return save(folder, json.dumps({"start": START.isoformat(), "pv": {"unit": unit, "values": values}}))
    if layout == "a row per sensor":
        rows = [["sensor", "unit", *stamps], ["load", unit, *np.ones(len(time))], ["pv", unit, *values]]
        return save(folder, "\n".join(",".join(map(str, row)) for row in rows))
    if layout == "a row per flow":
        flows = {"Production": values, "Consumption": 1.0}
        parts = [pd.DataFrame({"time": stamps, "type": name, unit: flow}) for name, flow in flows.items()]
        return save(folder, pd.concat(parts).to_csv(index=False))
    table = pd.DataFrame({"time": stamps, f"Grid ({unit})": 0.5, f"PV ({unit})": values})
    return save(folder, table[:: -1 if layout == "newest first" else 1].to_csv(index=False))


def daily_kwh(power):
    step = power.index[1] - power.index[0]
    return power.groupby((power.index - step / 2).floor("D")).sum()[START:][:DAYS] * step.total_seconds() / 3600


LOGGERS = ["random steps", "drifting", "wandering", "slower when dim", "changes its step"]
LOGGERS += ["on change", "on change, polled"]
LAYOUTS = ["columns", "newest first", "a row per flow", "a row per sensor", "offsets in JSON"]


@settings(max_examples=120, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 10**6),
    logger=st.sampled_from(LOGGERS),
    quantity=st.sampled_from(["power", "counter", "daily counter"]),
    layout=st.sampled_from(LAYOUTS),
    only_by_day=st.booleans(),
    limit=st.sampled_from([10, 4.5]),
)
def test_the_daily_energy_is_the_curves_however_it_is_logged(
    tmp_path_factory, seed, logger, quantity, layout, only_by_day, limit
):
    random = np.random.default_rng(seed)
    kw = curve(random, limit)
    kwh = np.cumsum(kw) / 3600
    values = {"power": kw, "counter": 5000 + kwh, "daily counter": kwh - kwh[SECONDS // DAY * DAY]}[quantity]
    if logger.startswith("on change"):
        values = values.round(1)
    seconds = stamps_of(logger, values if logger.startswith("on change") else kw, random)
    if only_by_day:
        seconds = seconds[kw[seconds] > 0]
    unit = "kW" if quantity == "power" else "kWh"
    file = written(tmp_path_factory.mktemp("logger"), layout, seconds, values[seconds].round(4).tolist(), unit)
    np.testing.assert_allclose(daily_kwh(power_in(file)), np.diff(kwh[::DAY]), rtol=0.01)


def logged(folder, values, seconds, name="power_kw"):
    time = (START + pd.to_timedelta(seconds, unit="s")).rename("time")
    return save(folder, pd.Series(values, time, name=name))


KW = curve(np.random.default_rng(0))
UNEVEN = stamps_of("random steps", KW, np.random.default_rng(0))


def test_energy_per_uneven_interval_adds_up(tmp_path):
    kwh = np.diff(np.cumsum(KW)[UNEVEN] / 3600, prepend=0)
    power = power_in(logged(tmp_path, kwh, UNEVEN, "kWh"), interval_label="ending")
    assert daily_kwh(power).sum() == pytest.approx(kwh.sum(), rel=1e-4)


@pytest.mark.parametrize("name", ["power_kw", "total_kwh"])
def test_a_step_uses_no_later_reading(tmp_path, name):
    values = (KW if name == "power_kw" else np.cumsum(KW) / 3600)[UNEVEN]
    noon = DAY + DAY // 2
    before, after = (power_in(logged(tmp_path, each, UNEVEN, name)) for each in (values, values + (noon < UNEVEN)))
    until = START + pd.Timedelta(seconds=noon)
    pd.testing.assert_series_equal(before[:until], after[:until])
    assert not before.equals(after)


def test_hours_without_readings_stay_missing_and_the_counter_tells(tmp_path):
    seconds = UNEVEN[np.abs(UNEVEN - DAY / 2) > 7200]
    time = (START + pd.to_timedelta(seconds, unit="s")).rename("time")
    table = pd.DataFrame({"power_kw": KW[seconds], "yield_kwh": np.cumsum(KW)[seconds] / 3600}, time)
    data = load(save(tmp_path, table), power="power_kw")
    assert data.measured["power_kw"]["2024-05-13T10:30Z":"2024-05-13T13:30Z"].isna().all()
    assert f"yield_kwh gains {KW.sum() / 3600:.1f} kWh" in findings(data)["totals"].message
    assert "totals" not in findings(load(save(tmp_path, table["2024-05-14":]), power="power_kw"))


def test_a_row_of_totals_that_disagrees_is_reported(tmp_path):
    kwh = (roof() / 4).rename("kWh")
    for total, reported in ((kwh.sum(), False), (1.1 * kwh.sum(), True)):
        assert ("totals" in findings(load(save(tmp_path, f"{kwh.to_csv()}Total,{total:.2f}\n")))) == reported


def test_a_short_file_is_read_as_the_history_was(tmp_path):
    history = load(logged(tmp_path, KW[UNEVEN], UNEVEN))
    few = UNEVEN[UNEVEN > DAY / 2][:5]
    plant = plant_at(logged(tmp_path, KW[few], few)).with_conventions(history.conventions)
    recent = load_recent(plant, history.site).measured["power_kw"][1:-1]
    assert len(recent)
    np.testing.assert_allclose(recent, history.measured["power_kw"][recent.index], rtol=0.001)


def test_a_counter_that_often_skips_a_row_loses_nothing(tmp_path):
    seconds = SECONDS[::300][np.random.default_rng(0).random(len(SECONDS[::300])) > 0.05]
    power = power_in(logged(tmp_path, np.cumsum(KW)[seconds] / 3600, seconds, "kWh"))
    assert daily_kwh(power).sum() == pytest.approx(KW.sum() / 3600, rel=1e-3)


def test_an_hourly_counter_that_sleeps_keeps_its_first_hour(tmp_path):
    seconds = SECONDS[::3600][KW[::3600] > 0]
    kwh = np.cumsum(KW)[seconds] / 3600
    assert power_in(logged(tmp_path, kwh, seconds, "kWh")).sum() == pytest.approx(kwh[-1] - kwh[0])


POWER = roof(days=20)


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("off", [slice(None, "2024-05-20"), slice("2024-05-21", None), slice("2024-05-21 11:00", None)])
def test_a_unit_that_changes_partway_is_converted(tmp_path, factor, off):
    changed = POWER.copy()
    changed[off] *= factor
    data = load(save(tmp_path, changed))
    read = data.measured["power_kw"].reindex(POWER.index)
    np.testing.assert_allclose(read.dropna(), POWER[read.notna()])
    assert read.drop(read["2024-05-21":"2024-05-21"].index).notna().all()
    assert "2024-05-2" in findings(data)["unit_change"].message


def test_a_change_of_unit_is_refused_where_either_could_be_right(tmp_path):
    file = save(tmp_path, POWER.mask(POWER.index >= "2024-05-21", POWER * 1000))
    with pytest.raises(UserError, match=r"unit has changed\. Set capacity_kw"):
        load(file, {"capacity_kw": None})


def test_the_newest_unit_is_remembered_for_short_files(tmp_path):
    history = load(save(tmp_path, POWER.mask(POWER.index >= "2024-05-21", POWER * 1000)))
    plant = plant_at(save(tmp_path, 1000 * POWER[-60:])).with_conventions(history.conventions)
    np.testing.assert_allclose(load_recent(plant, history.site).measured["power_kw"], POWER[-60:])


@pytest.mark.parametrize("cause", ["noise", "snow"])
def test_a_plant_that_gives_nearly_nothing_has_not_changed_its_unit(tmp_path, cause):
    noise = np.random.default_rng(0).normal(0, 0.004, len(POWER))
    off = (POWER.index >= "2024-05-21") & (POWER.index < ("2024-05-27" if cause == "snow" else "2025"))
    assert "unit_change" not in findings(
        load(save(tmp_path, POWER.mask(off, POWER / 1000 if cause == "snow" else noise)))
    )
