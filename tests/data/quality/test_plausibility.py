import numpy as np
import pytest

from tests.data.samples import findings, load, roof, save

POWER = roof(days=10)
HOURS = POWER.index.hour


@pytest.mark.parametrize(
    ("power", "plant", "problem"),
    [
        (POWER * 0 + np.where((HOURS > 16) | (HOURS < 1), 1.5, 0.4), {}, "in the night"),
        (POWER - 2, {}, "is negative"),
        (POWER.groupby(POWER.index.date).cumsum()[POWER > 0] / 4, {"capacity_kw": None}, "running total"),
        (POWER * 1000, {}, "cannot make in a day's light"),
    ],
    ids=["a household's load", "a net meter", "a day's counter", "W for kW"],
)
def test_what_no_plant_puts_out_is_called_implausible(tmp_path, power, plant, problem):
    finding = findings(load(save(tmp_path, power), plant))["implausible"]
    assert problem in finding.message
    assert finding.urgent


@pytest.mark.parametrize("place", [{}, {"latitude": 69.6, "tilt": 10}, {"latitude": -33.9, "azimuth": 270}])
def test_real_output_is_plausible_from_the_arctic_to_a_west_roof_with_a_stray_code(tmp_path, place):
    power = roof("2024-06-15", days=10, **place)
    power.iloc[500] = -1e6
    assert "implausible" not in findings(load(save(tmp_path, power), place))
