import numpy as np
import pytest

from pvray.data.resampling.counters import increments
from tests.data.samples import assert_same, findings, load, power_in, roof, save

POWER = roof()
KWH = (POWER / 4).rename("Energy (kWh)")


@pytest.mark.parametrize(("unit", "factor"), [("W", 1000), ("kW", 1), ("MW", 0.001), ("Wh", 250), ("MWh", 0.00025)])
def test_power_and_energy_in_any_unit_become_kilowatts(tmp_path, unit, factor):
    assert_same(power_in(save(tmp_path, (POWER * factor).rename(f"Output ({unit})"))), POWER)


def test_a_meter_that_counts_output_as_negative_is_turned_round(tmp_path):
    assert_same(power_in(save(tmp_path, -POWER), power={"scale": -1}), POWER)


def test_energy_without_a_label_is_taken_as_beginning_and_says_so(tmp_path):
    data = load(save(tmp_path, KWH))
    assert data.site.interval_label == "beginning"
    assert "source.interval_label" in findings(data)["interval_label"].message


def test_a_night_that_is_left_out_does_not_dilute_the_next_interval(tmp_path):
    daytime = POWER > 0
    for label in ("beginning", "ending"):
        assert_same(power_in(save(tmp_path, KWH[daytime]), interval_label=label).dropna(), POWER[daytime])


def test_a_logger_that_changes_its_step_is_read_at_the_coarser_one(tmp_path):
    hourly = KWH.loc["2024-05-15":].resample("1h").sum()
    file = save(tmp_path, hourly.combine_first(KWH[:"2024-05-14"]))
    assert_same(power_in(file), POWER.resample("1h").mean())


@pytest.mark.parametrize(
    "counter",
    [41_000 + KWH.cumsum(), (99_950 + KWH.cumsum()) % 100_000, KWH.groupby(KWH.index.day).cumsum()],
    ids=["lifetime", "rolling over", "daily"],
)
def test_a_counter_gives_the_power_of_the_interval_that_it_ends(tmp_path, counter):
    data = load(save(tmp_path, counter))
    assert data.site.interval_label == "ending"
    assert_same(data.measured["power_kw"].fillna(0), POWER[1:])


def test_a_reset_a_dropout_and_a_gap_invent_no_power():
    totals = np.array([500, 501, 0, 503, 504, 1, 2, np.nan, np.nan, 5, 6])
    rates, falls = increments(np.arange(len(totals)) * 3600, totals, 3600)
    np.testing.assert_array_equal(rates, [np.nan, 1, np.nan, np.nan, 1, 1, 1, np.nan, np.nan, np.nan, 1])
    assert falls == 2


def test_codes_for_no_value_are_caught_before_units_hide_them(tmp_path):
    watts = (POWER * 1000).rename("W")
    watts.iloc[[40, 41, 42, 43]] = [-999, 65535, 4294967295, 1234]
    data = load(save(tmp_path, watts), missing=[1234])
    assert list(np.flatnonzero(data.measured["power_kw"].isna())) == [40, 41, 42, 43]
    assert findings(data)["sentinel"].rows == 4
