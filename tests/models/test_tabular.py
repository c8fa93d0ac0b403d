import sys
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.svm import SVR

from pvray.errors import UserError
from pvray.features.rows import row_names, rows
from pvray.features.schedule import DAY
from pvray.models.contract import Job
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.models.tabular.base import TrainingRows
from pvray.models.tabular.ranking import rank_features
from pvray.models.tabular.svr import Machine, SvrSettings
from pvray.models.tabular.tabpfn import WEIGHTS_VARIABLE
from pvray.models.tabular.trees.flat_trees import FlatTrees
from pvray.models.tabular.trees.tree_shap import shap_values
from tests.models.plants import LATER, TRAINING, constant_error, fit, fitted, mean_error
from tests.synthetic import LEVELS, make_spec

X = np.random.default_rng(0).normal(size=(400, 4)).astype(np.float32)
Y = 3 * X[:, 2] + X[:, 0] * (X[:, 1] > 0) + X[:, 0]


def expectation(trees, node, row, known):
    if (feature := trees.feature[node]) < 0:
        return trees.value[node]
    children = (node + 1, trees.right[node])
    if feature in known:
        return expectation(trees, children[int(row[feature] > trees.threshold[node])], row, known)
    return sum(trees.cover[child] * expectation(trees, child, row, known) for child in children) / trees.cover[node]


def test_tree_shap_equals_the_mean_over_all_orders_of_the_features():
    trees = FlatTrees.of(ExtraTreesRegressor(2, max_depth=7, random_state=0).fit(X, Y).estimators_)
    expected = np.zeros((3, 4))
    for order in permutations(range(4)):
        for at, row in enumerate(X[:3]):
            worth = [np.mean([expectation(trees, root, row, order[:n]) for root in trees.roots]) for n in range(5)]
            expected[at, list(order)] += np.diff(worth) / 24
    np.testing.assert_allclose(shap_values(trees, X[:3]), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["random-forest", "extra-trees", "lightgbm", "xgboost", "catboost", "ngboost"])
def test_shap_values_sum_to_the_forecast_less_a_constant(name):
    model = fitted(name)
    x = model._inputs(rows(LATER)[LATER.daytime()][:50])
    point = model.predict_rows(x)[0]
    assert np.ptp(point - model.contributions(x).sum(axis=1)) < 1e-4 < np.ptp(point)


@pytest.mark.parametrize(
    ("name", "settings", "masked"),
    [
        ("lightgbm", {"leaves": 64, "leaf_rows": 2}, True),
        ("lightgbm", {"leaves": 65, "leaf_rows": 2}, False),
        ("catboost", {"depth": 6}, True),
        ("catboost", {"depth": 7}, False),
    ],
)
def test_boosted_trees_forecast_to_the_bit_as_their_library_does(name, settings, masked):
    model, random = fit(name, **settings), np.random.default_rng(0)
    x = random.permuted(model._inputs(rows(TRAINING)[TRAINING.daytime()][:700]), axis=0)
    x[random.random(x.shape) < 0.2] = np.nan
    assert (model.masks is not None) == masked
    if masked:
        x[np.arange(len(x)), np.resize(model.masks.feature, len(x))] = np.resize(model.masks.threshold, len(x))
        np.testing.assert_array_equal(model.masks.predict(x), [booster.predict(x) for booster in model.boosters])
    np.testing.assert_array_equal(model.predict_rows(x)[0], model.boosters[0].predict(x))


def test_a_booster_without_a_split_forecasts_its_constant():
    model = get_family("lightgbm").build({"rounds": 3}, make_spec(TRAINING))
    ones = np.ones(len(X), np.float32)
    model.fit_rows(TrainingRows(X, 0.4 * ones, ones, ones), Job())
    assert model.predict_rows(X)[0] == pytest.approx(0.4)


def test_the_stored_svr_forecasts_as_scikit_learn_does():
    settings, scaled = SvrSettings(penalty=2, margin=0.1, sharpness=0.5), (X - X.mean(axis=0)) / X.std(axis=0)
    expected = SVR(C=2, epsilon=0.1, gamma=0.5 / 4, tol=1e-6).fit(scaled, Y).predict(scaled)
    np.testing.assert_allclose(Machine.fit(X, Y, np.ones(len(Y)), settings).predict(X), expected, atol=5e-3)


@pytest.mark.parametrize("method", ["pearson", "mutual_information", "elimination"])
def test_a_ranking_puts_the_telling_features_first(method):
    assert rank_features(X, Y, method, seed=0)[:2].tolist() == [2, 0]


@pytest.mark.parametrize("method", ["pearson", "mutual_information", "elimination"])
def test_a_model_keeps_its_share_of_the_features_and_still_learns(method):
    model = fit("extra-trees", ranking=method, keep_features=0.3)
    assert len(model.columns) == round(0.3 * len(fitted("extra-trees").columns))
    assert mean_error(model.predict(LATER).point) < 0.4 * constant_error()


def test_a_model_can_do_with_the_irradiance_of_the_weather_forecast():
    names = row_names(TRAINING.layout)
    everything, some = (
        {names[at] for at in m.columns} for m in (fitted("lightgbm"), fit("lightgbm", weather="irradiance"))
    )
    assert "forecast.sky_index" in some
    assert everything - some == {name for name in everything if name.startswith("forecast.temp_air")} != set()


def test_a_span_keeps_the_latest_days_only():
    kept = Recipe(family="lightgbm", settings={"span_days": 15}).training_set(TRAINING, None, 0).issued_at
    assert kept.max() == TRAINING.issued_at.max()
    assert 14 * DAY < np.ptp(kept) < 15 * DAY


class StandInRegressor:
    """Has TabPFN's interface, and answers with the distribution of its context."""

    def __init__(self, *, model_path, **options):
        assert model_path.is_file()

    def fit(self, x, y):
        self.y = y
        return self

    def predict(self, x, *, output_type, quantiles):
        assert output_type == "main"
        levels = [np.full(len(x), value) for value in np.quantile(self.y, quantiles)]
        return {"mean": np.full(len(x), self.y.mean()), "quantiles": levels}


def test_tabpfn_is_listed_without_its_package_and_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tabpfn", None)
    assert get_family("tabpfn").extra == "tabpfn"
    with pytest.raises(UserError, match=r"\.\[tabpfn\]"):
        fit("tabpfn")


def test_tabpfn_asks_for_its_weights_and_does_not_fetch_them(monkeypatch):
    monkeypatch.setitem(sys.modules, "tabpfn", SimpleNamespace(TabPFNRegressor=StandInRegressor))
    monkeypatch.delenv(WEIGHTS_VARIABLE, raising=False)
    with pytest.raises(UserError, match=WEIGHTS_VARIABLE):
        fit("tabpfn")


def test_tabpfn_is_stored_as_its_context(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tabpfn", SimpleNamespace(TabPFNRegressor=StandInRegressor))
    (tmp_path / "weights.ckpt").touch()
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path / "weights.ckpt"))
    model = fit("tabpfn")
    loaded = get_family("tabpfn").build({}, model.spec)
    loaded.restore(model.dump())
    assert model.predict(LATER).quantiles.shape == (len(LATER), 4, len(LEVELS))
    assert np.array_equal(loaded.predict(LATER).quantiles, model.predict(LATER).quantiles)
