"""A run folder keeps nothing twice, rounds what it has by the million, and still resumes."""

import shutil

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.models.contract import Prediction
from pvray.models.packing import pack, pack_compressed, unpack, unpacked_size
from pvray.pipeline import model_files, rounding
from pvray.pipeline.executors.choice import in_this_process
from tests.experiments import SITES, write_experiment

KW = ["forecast_kw", "q0.05", "q0.5", "q0.95"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sized")
    with pytest.MonkeyPatch.context() as patch, in_this_process():
        patch.setattr(model_files, "_LARGE_BYTES", 0)
        pvray.run(write_experiment(folder, sites=SITES[:1]), folder / "run", until="backtest", refit=True)
    return folder


@pytest.fixture
def run(finished, without_ray, tmp_path):
    return shutil.copytree(finished / "run", tmp_path / "run")


def names(run, pattern):
    return {file.name for file in run.glob(pattern)}


def fits(run):
    return {file.name: file.stat().st_mtime_ns for file in [*run.glob("cache/models/*"), *run.glob("cache/folds/*")]}


def test_the_cache_has_no_copy_of_the_bundles_or_the_backtest(run):
    assert not names(run, "cache/files/*") & (names(run, "bundle/files/*") | names(run, "refitted/files/*"))
    assert "forecasts.parquet" not in names(run, "cache/backtest/*/*/*")


def test_another_router_fits_no_member_again_and_replaces_the_backtest(run, finished):
    before, experiment = fits(run), run.parent / "experiment.yaml"
    text = (finished / "experiment.yaml").read_text().replace("north.csv", str(finished / "north.csv"))
    experiment.write_text(text.replace("max_models: 2", "max_models: 1"))
    pvray.run(experiment, run, until="backtest", refit=True)
    assert fits(run) == before
    assert pvray.load(run).version != pvray.load(finished / "run").version
    assert len(names(run, "cache/backtest/*")) == 1


def test_what_was_deleted_from_a_finished_run_is_made_again(run, finished):
    shutil.rmtree(run / "refitted")
    (run / "backtest.parquet").unlink()
    again = pvray.run(finished / "experiment.yaml", run, until="backtest", refit=True)
    pd.testing.assert_frame_equal(again.backtest(), pvray.Run(finished / "run").backtest())
    assert names(run, "refitted/files/*") == names(finished / "run", "refitted/files/*")


def test_a_large_backtest_rounds_only_the_routers_rivals_and_no_score(run, finished, monkeypatch):
    exact = pvray.Run(finished / "run")
    shutil.rmtree(run / "cache" / "backtest")
    monkeypatch.setattr(rounding, "_MANY_TARGETS", 0)
    large = pvray.run(finished / "experiment.yaml", run, until="backtest")
    moved = (large.backtest()[KW] - exact.backtest()[KW]).abs().max(axis=1).groupby(exact.backtest()["model"]).max()
    assert moved["router"] == 0 < moved["lightgbm"] <= moved.max() <= 0.002 * SITES[0].capacity_kw
    pd.testing.assert_frame_equal(large.backtest().iloc[:, :4], exact.backtest().iloc[:, :4])
    pd.testing.assert_series_equal(large.backtest()["actual_kw"], exact.backtest()["actual_kw"])
    pd.testing.assert_series_equal(large.leaderboard()["nmae"], exact.leaderboard()["nmae"])


def test_a_large_fold_is_rounded_by_each_windows_own_size_and_keeps_limits_gaps_and_order():
    random = np.random.default_rng(0)
    size = (10.0 ** random.uniform(-3, 1, (1200, 1, 1))).astype(np.float32)
    quantiles = np.sort(np.minimum(random.random((1200, 96, 3), np.float32), np.float32(0.77)) * size)
    quantiles[0], quantiles[1] = np.nan, 0
    fold = rounding.coarsened(Prediction(quantiles[..., 1], quantiles))
    np.testing.assert_allclose(fold.quantiles / size, quantiles / size, rtol=0, atol=0.001)
    np.testing.assert_array_equal(fold.quantiles.max(axis=(1, 2)), quantiles.max(axis=(1, 2)))
    assert (np.diff(fold.quantiles[1:]) >= 0).all()
    assert len(pack_compressed(fold._asdict())) < len(pack(fold._asdict())) * 0.6


def test_compressed_arrays_come_back_to_the_bit():
    values = np.random.default_rng(0).normal(size=(50, 3))
    arrays = {"a:b": values.T, "levels": values.astype(np.int16), "none": np.zeros((0, 2), np.float32)}
    content = pack_compressed(arrays)
    assert unpacked_size(content) == sum(array.nbytes for array in arrays.values())
    for name, array in arrays.items():
        np.testing.assert_array_equal(unpack(content)[name], array, strict=True)
