"""Plants that learn from each other."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.errors import UserError
from pvray.features.schedule import DAY
from pvray.features.timeline import seconds
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import answer
from pvray.forecasting.new_plants import new_site
from pvray.forecasting.request import Request
from pvray.pipeline.dataset import Dataset, ingested_fleet
from pvray.pipeline.executors import on_ray
from pvray.pipeline.executors.choice import in_this_process
from pvray.pipeline.fitting import fleet_sample
from pvray.pipeline.fitting.fits import PartFit
from pvray.search.presets import PRESETS
from pvray.sources.contract import NOTHING
from pvray.sources.training import from_timeline
from tests.experiments import TEST_FROM, write_experiment
from tests.fleets import SITES, fleet_table, write_fleet
from tests.synthetic import make_site

pytestmark = pytest.mark.slow

TURN = pd.Timestamp("2024-04-06T11:00Z")


def run_fleet(folder, until="backtest", **options):
    with in_this_process():
        return pvray.run(write_fleet(folder, **options), folder / "run", until=until)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_fleet(tmp_path_factory.mktemp("fleet"), until="report")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return run_fleet(tmp_path_factory.mktemp("alone"), task={"neighbours": False})


def dataset_of(run):
    folder = RunFolder.of(run.path)
    return Dataset.of(folder.record().experiment, folder, ingested_fleet(folder.record(), folder))


def mean_error(run):
    table = run.backtest().query("model == 'router' and plant != 'roof0'")
    return (table.forecast_kw - table.actual_kw).abs().mean()


def test_auto_takes_neighbours_that_see_the_clouds_first_and_the_report_shows_the_gain(run, alone):
    assert set(Bundle.open(run.path).manifest.plants["roof1"].neighbours) == {"roof0", "roof2", "roof3"}
    assert Bundle.open(alone.path).manifest.plants["roof1"].neighbours == ()
    assert mean_error(run) < 0.85 * mean_error(alone)
    gain = RunFolder.of(run.path).neighbour_gain()
    assert [lead.hours_ahead for lead in gain.by_lead if lead.nmae_with < lead.nmae_without] == [1, 2]
    assert f"{gain.by_lead[0].nrmse_with:.2f}" in Path(run.path, "report.html").read_text().split("Gain in nMAE")[1]


def test_with_all_neighbours_silent_a_member_forecasts_as_in_a_run_without_them(run, alone):
    forecasts = []
    for each in (run, alone):
        bundle, timeline = Bundle.open(each.path), dataset_of(each).timeline("roof2")
        windows = Windows.of(timeline, bundle.manifest.spec.layout, bundle.manifest.task, timeline.time[-200:-100])
        forecasts.append(bundle.ensemble.members["lightgbm"].predict(windows).point)
    assert forecasts[0].any()
    np.testing.assert_array_equal(*forecasts)


def test_auto_does_without_neighbours_that_have_clouds_of_their_own(tmp_path, without_ray):
    sites = (make_site("one"), make_site("other", latitude=48.5))
    pvray.run(write_experiment(tmp_path, sites=sites), tmp_path / "run", until="train")
    assert not RunFolder.of(tmp_path / "run").neighbour_gain().is_evident
    assert not Bundle.open(tmp_path / "run").manifest.spec.layout.neighbours


def test_no_forecast_changes_with_what_a_neighbour_had_not_delivered(run, tmp_path):
    def other_future(site, table):
        if site.id == "roof0":  # its latency is an hour, and the others have none
            table.loc[table.index + pd.Timedelta("1h") > TURN, "power_kw"] *= 0.6
        return table

    before, after = (
        each.backtest().query("plant == 'roof1'").set_index("issued_at")
        for each in (run, run_fleet(tmp_path, change=other_future))
    )
    pd.testing.assert_frame_equal(before[before.index <= TURN], after[after.index <= TURN], check_exact=True)
    following = TURN + pd.Timedelta("1h")
    assert not before.loc[following].equals(after.loc[following])


def test_a_workers_sample_has_every_plant_and_a_fixed_size(run, monkeypatch):
    dataset = dataset_of(run)
    recipes = [Bundle.open(run.path).manifest.members["lightgbm"].recipe]
    monkeypatch.setattr(fleet_sample, "TARGETS_PER_WORKER", 400)
    for teachers in (dataset.teachers[:2], dataset.teachers):
        parts = fleet_sample.PlantShare.of_all(replace(dataset, teachers=teachers), dataset.test_from, recipes, 2)
        first, second = map(fleet_sample.joined, zip(*(part.pieces() for part in parts), strict=True))
        assert set(first.by_plant()) == set(second.by_plant()) == set(teachers)
        assert [len(first), len(second)] == pytest.approx([200, 200], rel=0.2)
        assert not set(first.index[["plant", "issued_at"]].tolist()) & set(
            second.index[["plant", "issued_at"]].tolist()
        )
        assert (first.complete_at() <= dataset.test_from).all()


def test_all_plants_teach_the_same_models_on_ray_as_without(cluster, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "fast", replace(PRESETS["fast"], plants=2))
    experiment = write_fleet(tmp_path, task={"neighbours": True}, training={"folds": 2, "plants": "all"})
    with in_this_process():
        run = pvray.run(experiment, tmp_path / "run", until="train")
    expected = Bundle.open(tmp_path / "run").manifest.members["lightgbm"]
    fits = PartFit.all_of(expected.recipe, dataset_of(run), int(pd.Timestamp(TEST_FROM).timestamp()))
    assert [(fit.streamed, fit.without_neighbours) for fit in fits] == [(True, False), (True, True)]
    for fit in fits:
        fit.file.remove()
    (tmp_path / "run" / "bundle" / "manifest.json").unlink()

    monkeypatch.setattr(on_ray, "run_fits", lambda due, *_: {fit.recipe.name: "not streamed" for fit in due})
    pvray.run(experiment, tmp_path / "run", until="train")
    on_cluster = Bundle.open(tmp_path / "run").manifest.members["lightgbm"]
    assert [model.files for model in on_cluster.models()] == [model.files for model in expected.models()]


@pytest.fixture(scope="module")
def newcomer(alone):
    """A twin of `roof2` that the run has not seen, as the answers to requests on each day of the test period."""
    bundle, measured = Bundle.open(alone.path), from_timeline(dataset_of(alone).timeline("roof2")).measured
    hours = pd.date_range("2024-04-02T00:00Z", "2024-04-13T00:00Z", freq="2h")
    by_day = seconds(hours[hours.indexer_between_time("06:00", "14:00")])

    def ask(days, capacity_kw=10, **options):
        site = new_site(bundle.manifest, {"id": "twin", "capacity_kw": capacity_kw, "latitude": 48, "longitude": 11.8})
        requests = [
            Request(site, now, measured.where(measured.time > now - days * DAY), NOTHING, **options)
            for now in by_day.tolist()
        ]
        return answer(bundle, requests)

    return ask


@pytest.mark.parametrize("days", [5, 0])
def test_a_new_plant_gets_the_specialists_and_a_band_of_its_own(alone, newcomer, days):
    routed, named = newcomer(days), newcomer(days, model="lightgbm-with-gaps")
    assert {share.model for forecast in routed for share in forecast.route} == {"lightgbm-with-gaps"}
    assert "is new to this bundle" in routed[0].warnings[0]
    np.testing.assert_allclose(routed[0].forecast_kw, named[0].forecast_kw, rtol=1e-5)

    router = Bundle.open(alone.path).router
    of_new_plants = (each for key, each in router.situations.items() if key.startswith("plant=new"))
    offsets = [each.offsets.tobytes() for each in (router.calibration, *of_new_plants)]
    assert len(set(offsets)) == 3
    actual = fleet_table(SITES[2], 2)["power_kw"]
    table = pd.concat(forecast.to_frame() for forecast in routed).join(actual)
    assert table.power_kw.between(table["q0.05"], table["q0.95"]).mean() >= 0.7  # of 11 days, each with one sky
    assert (table["q0.95"] - table["q0.05"]).mean() < 8  # of 10 kW


def test_a_new_plants_history_corrects_its_stated_capacity(newcomer):
    def effect_of_doubling(days):
        right, doubled = (np.mean([each.forecast_kw for each in newcomer(days, capacity_kw=kw)]) for kw in (10, 20))
        return doubled / right

    assert effect_of_doubling(days=0) == pytest.approx(2, rel=0.01)
    assert effect_of_doubling(days=5) < 1.25  # a week may have had no clear day


def test_a_new_plant_needs_its_size_and_place(run):
    with pytest.raises(UserError, match="needs its capacity_kw, latitude and longitude"):
        new_site(Bundle.open(run.path).manifest, {"id": "twin", "capacity_kw": 5})
