"""What every family has to do."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

from pvray.models.contract import Job
from pvray.models.registry import BASELINES, CHRONOS, family_names, get_family
from pvray.models.settings import Between, OneOf
from tests.models.plants import (
    HOURLY,
    LATER,
    SITE,
    TABLE,
    assert_usable,
    awkward,
    constant_error,
    fit,
    fitted,
    mean_error,
)
from tests.models.tiny import TINY
from tests.synthetic import make_spec, make_windows

FAMILIES = [name for name in family_names() if not get_family(name).extra]
BRIEF = Job(effort=0.01)

every_family = pytest.mark.parametrize("name", FAMILIES)


def assert_same(one, other, windows, tolerance=0.0):
    for ours, theirs in zip(one, other, strict=True):
        np.testing.assert_allclose(
            ours[windows.daytime()], theirs[windows.daytime()], rtol=0, atol=tolerance, equal_nan=False
        )


def test_every_family_has_tiny_settings():
    assert set(TINY) == set(FAMILIES)


def test_listing_the_families_imports_neither_ray_nor_the_slow_libraries():
    script = (
        "import sys; from pvray.models.registry import *; [get_family(name) for name in family_names()];"
        "print(*sorted({'ray', 'neuralforecast', 'ssqueezepy', 'ngboost', 'tabpfn', 'chronos'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.mark.parametrize("name", [name for name in family_names() if name not in (*BASELINES, CHRONOS, "physical")])
def test_the_search_space_is_valid_and_holds_the_defaults(name):
    family, searched = get_family(name), 0
    for key, field in family.settings.model_fields.items():
        for space in (item for item in field.metadata if isinstance(item, Between | OneOf)):
            values = space.options if isinstance(space, OneOf) else (space.low, space.high)
            assert field.default in values or values[0] <= field.default <= values[1], key
            assert [getattr(family.configure({key: value}), key) for value in values] == list(values)
            searched += 1
    assert searched >= 2


@every_family
def test_a_forecast_has_a_point_and_rising_quantiles_for_each_step(name):
    prediction = fitted(name).predict(LATER)
    assert_usable(prediction, LATER)
    assert (np.diff(prediction.quantiles[LATER.daytime()]) >= -1e-6).all()


@every_family
def test_the_outer_quantiles_hold_most_outcomes(name):
    quantiles, truth = fitted(name).predict(LATER).deliverable(LATER).quantiles, LATER.truth()
    assert ((quantiles[..., 0] <= truth) & (truth <= quantiles[..., -1]))[LATER.scored()].mean() > 0.55


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "persistence"])
def test_it_beats_the_best_constant(name):
    assert mean_error(fitted(name).predict(LATER).point) < (1 if name in BASELINES else 0.5) * constant_error()


@every_family
def test_the_same_seed_gives_the_same_forecast(name):
    assert_same(fit(name, job=BRIEF).predict(LATER), fit(name, job=BRIEF).predict(LATER), LATER)


@every_family
def test_it_forecasts_the_same_after_saving_and_loading_without_pickle(name):
    files = fitted(name).dump()
    assert all(file.endswith((".safetensors", ".json", ".txt", ".ubj", ".cbm")) for file in files)
    loaded = get_family(name).build(TINY[name], make_spec(LATER))
    loaded.restore(files)
    assert_same(loaded.predict(LATER), fitted(name).predict(LATER), LATER)
    assert loaded.parameters() == fitted(name).parameters()


@every_family
def test_a_window_is_forecast_alike_alone_and_among_others(name):
    together = fitted(name).predict(LATER)
    for one in (slice(0, 1), slice(37, 38)):
        assert_same(fitted(name).predict(LATER[one]), [part[one] for part in together], LATER[one], 1e-5)


@cache
def windows_without(*columns):
    table = TABLE.copy()
    table.loc["2024-03-25":, list(columns)] = np.nan
    return make_windows(SITE, table, HOURLY)[-60:]


@every_family
def test_it_forecasts_whichever_inputs_are_missing(name):
    for columns in (["power_kw"], ["ghi"], ["ghi_forecast", "temp_forecast"], TABLE.columns):
        windows = windows_without(*columns)
        assert_usable(fitted(name).predict(windows), windows)


@cache
def with_and_without_another_future():
    moment = pd.Timestamp("2024-04-05 10:00", tz="UTC")
    changed = TABLE.copy()
    changed.loc[changed.index > moment, ["power_kw", "ghi"]] *= 0.3
    pair = [make_windows(SITE, table, HOURLY) for table in (TABLE, changed)]
    return [windows[windows.issued_at <= moment.timestamp()][-8:] for windows in pair]


@every_family
def test_what_is_measured_after_the_issue_time_changes_nothing(name):
    real, changed = with_and_without_another_future()
    assert not np.allclose(real.truth(), changed.truth())
    assert_same(fitted(name).predict(real), fitted(name).predict(changed), real)


@pytest.mark.parametrize("layout", ["one step", "next day from weather alone", "minutes without weather"])
@every_family
def test_it_fits_any_layout_with_any_number_of_quantiles(name, layout):
    windows, levels = awkward(layout), tuple(at / 20 for at in range(1, 20))
    brief = {"max_updates": 2} if "max_updates" in TINY[name] else {}
    model = get_family(name).build(TINY[name] | brief, make_spec(windows).model_copy(update={"levels": levels}))
    model.fit(windows, BRIEF)
    assert_usable(model.predict(windows), windows, levels)


@every_family
def test_progress_rises_to_the_end_and_can_stop_the_fit(name):
    class OutOfTime(Exception):
        pass

    def stop(done):
        raise OutOfTime

    reports, brief = [], {"max_updates": 2} if "max_updates" in TINY[name] else {}
    fit(name, job=Job(effort=0.01, progress=reports.append), **brief)
    assert reports == sorted(reports)
    assert reports[-1] == pytest.approx(1)
    with pytest.raises(OutOfTime):
        fit(name, job=Job(effort=0.01, progress=stop), **brief)


@pytest.mark.parametrize(
    "name",
    "random-forest extra-trees lightgbm xgboost catboost ngboost nbeats-interpretable fno-bilstm-nam icial".split(),  # noqa: SIM905
)
def test_an_explanation_has_a_value_for_each_label(name):
    charts = fitted(name).explain(LATER)
    assert charts
    for chart in charts:
        assert {len(values) for values in chart.series.values()} == {len(chart.labels)}
        assert any(any(values) for values in chart.series.values())


@pytest.mark.parametrize("name", ["icial", "fsst-lstm"])
def test_a_transform_can_be_sent_to_another_process_and_is_then_not_computed_again(name):
    transform, windows = pickle.loads(pickle.dumps(fitted(name).transform())), LATER[:20]
    windows.derived.pop(transform.name, None)
    expected = fitted(name).predict(windows[:])
    windows.derived[transform.name] = transform.apply(windows.past(transform.lookback)[..., 0])
    assert_same(fitted(name).predict(windows), expected, windows)
    windows.derived[transform.name] = 0 * windows.derived[transform.name]
    assert not np.allclose(fitted(name).predict(windows).point, expected.point)
