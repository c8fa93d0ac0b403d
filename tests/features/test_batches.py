"""Timelines that are built together have the bits of those that are built alone."""

import numpy as np
import pytest

from pvray.experiment.cleaning import Cleaning
from pvray.features import timeline
from pvray.features.timeline import Readings, TimelineInputs, build_timeline, build_timelines
from pvray.site import PRESENT_RULES
from tests.synthetic import make_site, make_table

SPECIAL = {0: {"plateau_at": 0}, 1: {"plateau_at": 0}, 2: {"capacities": ((0, 2.0), (1_709_900_000, 4.0))}}


def faulty_inputs(number):
    """Plants of other sizes and places, with gaps, codes, stuck meters and readings right at the flags' thresholds."""
    kw, random = 3.3 + 1.7 * number, np.random.default_rng(number)
    place = {"latitude": 30.0 + 2 * number, "tilt": 11.0 + 3 * number}
    site = make_site(f"p{number}", capacity_kw=kw, limit_kw=0.7 * kw, rules=PRESENT_RULES, **place)
    site = site.model_copy(update=SPECIAL.get(number, {}))
    table = make_table(site, days=11, seed=number)
    power = table["power_kw"].to_numpy().copy()
    for value in (np.nan, -9999, 3 * kw, 1.02 * kw, 0.05 * kw, 0.01 * kw, 0.001 * kw, -0.1 * kw, 0.7 * kw):
        for first in random.integers(len(power), size=3):
            power[first : first + 4] = value
    measured = Readings.of(table.assign(power_kw=power)[["power_kw", "ghi"] if number != 3 else ["power_kw"]])
    weather = Readings.of(table[["ghi_forecast", "temp_forecast"]].set_axis(["ghi", "temp_air"], axis=1))
    start = int(measured.time[number])
    return TimelineInputs(site, measured, weather, (start, start + 10 * 86400), np.array([start + 9 * 86400]))


@pytest.mark.parametrize("cleaning", [Cleaning(), Cleaning(iqr=1.5, smooth="3h", fill=["linear"])])
def test_a_batch_gives_each_plant_the_timeline_that_it_has_alone(cleaning, monkeypatch):
    batch, sizes, columns = [faulty_inputs(number) for number in range(9)], [], timeline._columns
    monkeypatch.setattr(timeline, "_PLANTS_AT_ONCE", 3)
    monkeypatch.setattr(timeline, "_columns", lambda some, *rest: sizes.append(len(some)) or columns(some, *rest))
    together = build_timelines(batch, cleaning)
    assert sizes == [2, 1, 1, 3, 2]
    for (site, measured, weather, span, issued_at), built in zip(batch, together, strict=True):
        alone, _ = build_timeline(site, measured, weather, span, cleaning, issued_at)
        assert (built.site, built.start, list(built.columns)) == (site, alone.start, list(alone.columns))
        for name, values in alone.columns.items():
            np.testing.assert_array_equal(built.columns[name], values, err_msg=name, strict=True)
