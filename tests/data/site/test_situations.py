"""What owners' plants really do, each as the findings and the site that reading gives."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from tests.data.samples import load, plant_at, roof, save

POWER = roof(days=40)
TROUBLE = {"limit", "likely_curtailment", "curtailed", "capacity", "azimuth", "tracking"}
TROUBLE |= {"battery", "clock", "weather_clock", "throttled", "export_limit"}


def found(data):
    return {finding.kind: finding.message for finding in data.findings if finding.kind in TROUBLE}


def held_down(power, level):
    marked = pd.Series(
        (power.index.dayofyear % 3 == 0) & (power.index.hour >= 8) & (power.index.hour < 14), power.index
    )
    return power.mask(marked, power.clip(upper=level)), marked


def test_a_plain_roof_has_none_of_these_findings(tmp_path):
    table = pd.DataFrame({"power_kw": POWER, "ghi": 100 * roof(days=40, tilt=0)})
    data = load(save(tmp_path, table), power="power_kw", forecast={"ghi": "ghi"})
    assert found(data) == {}
    assert (data.site.limit_kw, data.site.has_plateau, data.site.azimuth) == (10, False, 180)


def test_a_plateau_becomes_the_limit(tmp_path):
    data = load(save(tmp_path, POWER.clip(upper=3)))
    assert (data.site.limit_kw, data.site.capacity_kw) == (3, 10)
    assert list(found(data)) == ["limit"]


def test_a_stated_limit_that_the_plant_exceeds_is_reported(tmp_path):
    assert "exceeds limit_kw" in found(load(save(tmp_path, POWER), {"limit_kw": 3}))["capacity"]


def test_a_dated_capacity_holds_from_the_plants_own_midnight(tmp_path):
    grown = POWER * np.where(POWER.index >= "2024-05-31T22:00Z", 2, 1)
    keys = {"capacity_kw": {"2024-06-01": 20, "2020-01-01": 10}, "timezone": "Europe/Berlin"}
    data = load(save(tmp_path, grown), keys)
    midnight = int(pd.Timestamp("2024-05-31T22:00Z").timestamp())
    assert data.site.capacity_kw == 20
    assert list(data.site.stated_size(np.array([0, midnight - 900, midnight]))) == [0.5, 0.5, 1]
    assert found(data) == {}


@pytest.mark.parametrize("marks", [(0, 1), (0, -60), (False, True)])
def test_curtailed_readings_are_no_measurements(tmp_path, marks):
    power, marked = held_down(POWER, 1.5)
    table = pd.DataFrame({"power_kw": power, "setpoint": np.where(marked, marks[1], marks[0])})
    data = load(save(tmp_path, table), power="power_kw", curtailed="setpoint")
    assert list(data.measured) == ["power_kw"]
    assert list(data.measured["power_kw"].isna()) == list(marked)
    assert list(found(data)) == ["curtailed"]


def test_curtailment_that_nobody_stated_is_reported_and_a_stuck_meter_is_not(tmp_path):
    power, marked = held_down(POWER, 1.5)
    assert "stays at 1.5 kW" in found(load(save(tmp_path, power)))["likely_curtailment"]
    assert found(load(save(tmp_path, POWER.mask(marked).ffill()))) == {}


def zero_export(battery_kwh):
    """Return the output of the roof when it may feed only a house and a battery."""
    stored, made = 0.0, []
    for kw, used in zip(POWER, np.random.default_rng(0).uniform(0.4, 1, len(POWER)), strict=True):
        made.append(min(kw, used + 4 * (battery_kwh - stored)))
        stored = max(stored + (made[-1] - used) / 4, 0)
    return pd.Series(made, POWER.index, name="power_kw")


@pytest.mark.parametrize("battery_kwh", [0, 8])
def test_zero_export_is_reported_until_its_times_are_marked(tmp_path, battery_kwh):
    made = zero_export(battery_kwh)
    file = save(tmp_path, made.to_frame().assign(held=made < POWER))
    assert "source.curtailed" in found(load(file, power="power_kw"))["export_limit"]
    stated = load(file, power="power_kw", curtailed="held")
    assert stated.site.throttled_until is not None
    assert {"throttled", "export_limit", "clock"} & set(found(stated)) == {"throttled"}


@pytest.mark.parametrize("stated", [90, 180])
def test_a_steep_roof_that_faces_east_is_not_taken_for_zero_export(tmp_path, stated):
    file = save(tmp_path, roof(days=40, tilt=45, azimuth=90))
    assert "export_limit" not in found(load(file, {"tilt": 45, "azimuth": stated}))


def test_a_dated_tilt_or_azimuth_becomes_an_array_for_each_period(tmp_path):
    keys = {"tilt": {"2024-06-01": 60, "2020-01-01": 30}, "azimuth": {"2024-05-20": 180, "2024-06-10": 200}}
    site = load(save(tmp_path, POWER), keys).site
    assert [(array.tilt, array.azimuth) for _, (array,) in site.dated_arrays] == [
        (30, 180),
        (30, 180),
        (60, 180),
        (60, 200),
    ]
    assert site.dated_arrays[2][0] == pd.Timestamp("2024-06-01T00:00Z").timestamp()
    arrays = {"2020-01-01": [{"tilt": 30, "azimuth": 180}], "2024-06-01": [{"tracking": "single_axis"}]}
    site = load(save(tmp_path, POWER), {"tilt": None, "azimuth": None, "arrays": arrays}).site
    assert [array.tracking for _, (array,) in site.dated_arrays] == [None, "single_axis"]


@pytest.mark.parametrize(("stated", "true"), [(0, 180), (45, 225), (270, 90)])
def test_an_azimuth_counted_from_south_gives_way_to_the_data(tmp_path, stated, true):
    file = save(tmp_path, roof("2024-09-01", days=30, azimuth=true))
    data = load(file, {"azimuth": stated})
    assert data.site.azimuth == true
    assert "clockwise from north" in found(data)["azimuth"]
    assert found(load(file, {"azimuth": true})) == {}


def test_a_roof_that_really_faces_north_keeps_its_azimuth(tmp_path):
    assert load(save(tmp_path, roof(days=30, azimuth=0)), {"azimuth": 0}).site.azimuth == 0


@pytest.mark.parametrize("tracking", ["single_axis", "dual_axis"])
@pytest.mark.parametrize("standing", [0, 0.5, 1])
def test_trackers_that_stand_still_are_reported_and_taken_as_fixed(tmp_path, tracking, standing):
    power = (1 - standing) * roof(days=40, tracking=tracking) + standing * POWER
    data = load(save(tmp_path, power), {"tilt": None, "azimuth": None, "arrays": [{"tracking": tracking}]})
    assert sum(array.share for array in data.site.arrays) == pytest.approx(1)
    assert sum(array.share for array in data.site.arrays if not array.tracking) == pytest.approx(standing, abs=0.11)
    assert list(found(data)) == ["tracking"] * bool(standing)


@pytest.mark.parametrize("hours", [-8, 1])
def test_weather_in_the_wrong_zone_is_reported(tmp_path, hours):
    table = pd.DataFrame({"power_kw": POWER, "ghi": 100 * roof(days=40, tilt=0).shift(4 * hours)})
    findings = found(load(save(tmp_path, table), power="power_kw", forecast={"ghi": "ghi"}))
    assert list(findings) == ["weather_clock"]
    assert f"{abs(hours)}.0 hours {'behind' if hours > 0 else 'ahead of'} the sun" in findings["weather_clock"]


@pytest.mark.parametrize("feeds_the_night", [True, False])
def test_a_meter_behind_a_battery_gets_no_advice_on_its_clock(tmp_path, feeds_the_night):
    stored, meter = 0.0, []
    for time, kw in POWER.items():
        if feeds_the_night:
            charge = np.clip(kw - 0.8, -4 * stored, min(3, 4 * (10 - stored)))
        else:  # the house empties it, which this meter does not see
            stored *= time.hour > 0
            charge = min(kw, 4 * (10 - stored))
        stored += charge / 4
        meter.append(kw - charge)
    assert list(found(load(save(tmp_path, pd.Series(meter, POWER.index, name="power_kw"))))) == ["battery"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"azimuth": -90}, "counts from south, write 90"),
        ({"tilt": {"2024-06-01": 30}, "azimuth": None}, "cannot be estimated"),
        ({"tilt": None, "azimuth": None, "arrays": {"2024-06-01": []}}, "add up to 0"),
        ({"capacity_kw": {2024: 10}}, "write a date"),
        ({"arrays": [{"tilt": 30, "azimuth": 90}]}, "in place of tilt and azimuth"),
        ({"tilt": None, "azimuth": None, "arrays": [{"share": 0.6, "tracking": "dual_axis"}]}, "add up to 0.6"),
        ({"tilt": None, "azimuth": None, "arrays": [{"tilt": 30}]}, "a tilt and an azimuth, or tracking"),
    ],
)
def test_a_plant_that_cannot_be_is_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        plant_at("roof.csv", keys)
