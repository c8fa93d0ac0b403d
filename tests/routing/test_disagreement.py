import numpy as np
import pytest

from pvray.experiment.cleaning import Cleaning
from pvray.features.layout import Layout
from pvray.features.rows import row_names, rows
from pvray.features.timeline import Readings, build_timeline, span_needed
from pvray.features.windows import Windows
from pvray.routing.disagreement import widened
from tests.synthetic import INTRADAY, LEVELS, make_site, make_table

SITE = make_site()
TABLE = make_table(SITE, days=12, start="2024-06-01")
NOW = int(TABLE.index[10 * 24 + 9].timestamp())


def window(first, second):
    """Each source forecasts its share of the true irradiance."""
    weather = TABLE[[]].assign(ghi_a=first * TABLE["ghi"], ghi_b=second * TABLE["ghi"])
    weather["ghi"] = weather.mean(axis=1)
    span = span_needed(SITE, INTRADAY, Cleaning(), NOW, NOW)
    timeline, _ = build_timeline(SITE, Readings.of(TABLE[["power_kw"]]), Readings.of(weather), span, Cleaning())
    return Windows.of(timeline, Layout.of(INTRADAY, [SITE], (), list(weather), ["a", "b"]), INTRADAY, np.array([NOW]))


def features(windows):
    return dict(zip(row_names(windows.layout), rows(windows)[0, 0], strict=True))


def test_members_see_each_source_their_mean_and_their_disagreement():
    seen = features(window(0.5, 1.5))
    assert seen["forecast.ghi_b"] == pytest.approx(3 * seen["forecast.ghi_a"])
    assert seen["forecast.sky_index"] == pytest.approx(2 * seen["forecast.ghi_a"])
    assert seen["forecast.disagreement"] == pytest.approx(seen["forecast.ghi_a"], rel=0.2)


def test_a_source_that_drops_out_leaves_the_other():
    seen = features(window(np.nan, 1))
    assert seen["forecast.ghi_a"] == seen["forecast.ghi_b"] == seen["forecast.sky_index"]


def test_the_bands_widen_with_the_disagreement_and_when_one_source_is_left():
    bands = np.broadcast_to(np.float32([0.3, 0.4, 0.5, 0.6, 0.7]), (1, 4, 5))
    same, near, far, alone = (
        widened(window(*shares), bands, LEVELS)[0, 0] for shares in ((1, 1), (0.9, 1.1), (0.5, 1.5), (np.nan, 1))
    )
    np.testing.assert_allclose(same, bands[0, 0], atol=1e-6)
    assert np.ptp(same) < np.ptp(near) < np.ptp(far)
    assert np.ptp(same) < np.ptp(alone)
    assert far[2] == 0.5
