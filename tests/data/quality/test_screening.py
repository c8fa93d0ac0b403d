from datetime import timedelta

import numpy as np
import pytest

from pvray.data.plant import PlantData
from pvray.data.quality.screening import Flag, memory, screen, screen_weather
from pvray.data.quality.summary import summarise
from pvray.experiment.cleaning import Cleaning
from pvray.site import NO_HISTORY_RULES, Site
from pvray.sky import sky
from tests.data.samples import MUNICH, roof

SITE = Site(
    effective_kw=None,
    id="roof",
    capacity_kw=10,
    limit_kw=10,
    timezone="UTC",
    step="15min",
    interval_label="instant",
    rules=NO_HISTORY_RULES,
    **MUNICH,
)
POWER = roof(days=10)
NAMES = ("power_kw", "ghi")
NOON = 4 * 96 + 45
CLEANINGS = [
    Cleaning(),
    Cleaning(fill="linear"),
    Cleaning(fill="knn", window="2d"),
    Cleaning(iqr=1, zscore=2, smooth="45min", fill=["linear", "similar"], window="2d"),
]


def measured():
    return np.column_stack([POWER, POWER * 90]).astype(np.float32)


def screened(values, cleaning=CLEANINGS[0], first=0):
    solar_geometry = sky(SITE, int(POWER.index[first].timestamp()), len(values))
    return screen(SITE, values, NAMES, solar_geometry, cleaning)


def faulty():
    values, rng = measured(), np.random.default_rng(1)
    for fault in (np.nan, 0, 2.5, -999, 50, 9.9) * 6:
        start = rng.integers(len(values))
        values[start : start + rng.integers(1, 20), rng.integers(2)] = fault
    return values


def test_a_healthy_plant_has_no_flags():
    result = screened(measured())
    assert not result.flags.any()
    np.testing.assert_array_equal(result.inputs, measured())


@pytest.mark.parametrize(
    ("value", "rows", "flag", "truth", "typical"),
    [
        (np.nan, 1, Flag.MISSING, np.nan, False),
        (-999, 1, Flag.SENTINEL, np.nan, False),
        (6553.5, 1, Flag.SENTINEL, np.nan, False),
        (25, 1, Flag.IMPOSSIBLE, np.nan, False),
        (-5, 1, Flag.IMPOSSIBLE, np.nan, False),
        (2, 8, Flag.STUCK, np.nan, False),
        (0, 6, Flag.OUTAGE, 0, False),
        (9.5, 12, Flag.CLIPPED, 9.5, True),
        (11, 1, Flag.OVER_CAPACITY, 11, True),
        (-0.02, 1, Flag.NEGATIVE, 0, True),
    ],
)
def test_faults_are_no_truth_but_outages_and_clipping_are(value, rows, flag, truth, typical):
    values = measured()
    values[NOON - rows + 1 : NOON + 1, 0] = value
    result = screened(values)
    assert Flag(int(result.flags[NOON])) == flag
    np.testing.assert_array_equal([result.truth[NOON], result.inputs[NOON, 0]], truth)
    assert result.typical[NOON] == typical


def test_a_blank_night_is_zero_as_an_input_and_no_truth():
    values = measured()
    values[96] = np.nan
    result = screened(values)
    assert list(result.inputs[96]) == [0, 0]
    assert np.isnan(result.truth[96])


def test_impossible_weather_is_masked_by_its_name():
    values = np.array([[-99, 3276.7, 5000, -999], [900, -20, 5000, -3.5]])
    masked = np.isnan(screen_weather(values, ("ghi_north", "temp_air", "visibility", "wind_speed_u")))
    assert masked.tolist() == [[True, True, False, True], [False] * 4]


@pytest.mark.parametrize("cleaning", CLEANINGS)
def test_later_rows_change_nothing_that_was_known(cleaning):
    values = faulty()
    whole = screened(values, cleaning)
    for end in range(200, len(values), 61):
        part = screened(values[:end], cleaning)
        known = np.arange(end)[:, None] + whole.delay[:end] < end
        np.testing.assert_array_equal(part.inputs, np.where(known, whole.inputs[:end], np.nan))
        for field in ("flags", "truth", "typical"):
            np.testing.assert_array_equal(getattr(part, field), getattr(whole, field)[:end])


@pytest.mark.parametrize("cleaning", CLEANINGS)
def test_rows_beyond_the_memory_change_nothing(cleaning):
    values, reach = faulty(), memory(cleaning) // SITE.step
    whole = screened(values, cleaning)
    for first in range(7, 300, 43):
        for part, expected in zip(screened(values[first:], cleaning, first), whole, strict=True):
            np.testing.assert_array_equal(part[reach:], expected[first + reach :])
    assert memory(Cleaning()) <= timedelta(days=1)


def test_a_linear_fill_waits_for_the_gap_to_close_and_leaves_long_gaps():
    values = measured()
    values[NOON : NOON + 3, 0] = values[NOON + 96 : NOON + 109, 0] = np.nan
    result = screened(values, Cleaning(fill="linear"))
    np.testing.assert_allclose(
        result.inputs[NOON - 1 : NOON + 4, 0], np.linspace(*values[[NOON - 1, NOON + 3], 0], 5), rtol=1e-6
    )
    assert list(result.delay[NOON : NOON + 4, 0]) == [3, 2, 1, 0]
    assert np.isnan(result.inputs[NOON + 96 : NOON + 109, 0]).all()
    assert np.isnan(result.truth[NOON])


@pytest.mark.parametrize("method", ["similar", "knn"])
def test_past_hours_fill_a_long_gap_closely(method):
    values, gap = measured(), slice(NOON + 4 * 96 - 10, NOON + 4 * 96 + 10)
    values[gap, 0] = np.nan
    result = screened(values, Cleaning(fill=method))
    assert np.abs(result.inputs[gap, 0] - POWER.to_numpy()[gap]).mean() < 0.6
    assert not result.delay.any()


@pytest.mark.parametrize("cleaning", [Cleaning(iqr=2), Cleaning(zscore=2.5)])
def test_an_outlier_is_hidden_from_the_inputs_and_stays_true(cleaning):
    values = measured()
    values[NOON, 0] = 19
    result = screened(values, cleaning)
    assert result.flags[NOON] & Flag.OUTLIER
    assert np.count_nonzero(result.flags & Flag.OUTLIER) < 5
    assert np.isnan(result.inputs[NOON, 0])
    assert result.truth[NOON] == 19


def test_smoothing_trails_and_spares_the_truth():
    result = screened(measured(), Cleaning(smooth="45min"))
    assert result.inputs[NOON, 0] == pytest.approx(POWER.iloc[NOON - 2 : NOON + 1].mean())
    assert result.truth[NOON] == pytest.approx(POWER.iloc[NOON])


def test_the_summary_counts_flags_and_keeps_nights_apart_from_gaps():
    values = measured()
    values[[96, 97, NOON], 0] = np.nan
    values[NOON + 96, 0] = -9999
    data = PlantData(SITE, POWER.to_frame(), POWER.to_frame()[[]])
    counts = {finding.kind: finding.rows for finding in summarise(data, screened(values))}
    assert counts == {"missing": 1, "sentinel": 1, "filled": 2}
