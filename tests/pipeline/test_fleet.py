"""Plants that learn from each other."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.pipeline.dataset import Dataset, ingested_fleet
from pvray.pipeline.executors import on_ray
from pvray.pipeline.executors.choice import in_this_process
from pvray.pipeline.fitting import fleet_sample
from pvray.search.presets import PRESETS
from tests.experiments import write_experiment
from tests.fleets import write_fleet
from tests.synthetic import make_site

pytestmark = pytest.mark.slow

TURN = pd.Timestamp("2024-04-06T11:00Z")


def run_fleet(folder, until="backtest", **options):
    with in_this_process():
        return pvray.run(write_fleet(folder, **options), folder / "run", until=until)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_fleet(tmp_path_factory.mktemp("fleet"), until="report")


def mean_error(run):
    table = run.backtest().query("model == 'router' and plant != 'roof0'")
    return (table.forecast_kw - table.actual_kw).abs().mean()


def test_auto_takes_neighbours_that_see_the_clouds_first_and_the_report_shows_the_gain(run, tmp_path):
    alone = run_fleet(tmp_path, task={"neighbours": False})
    assert set(Bundle.open(run.path).manifest.plants["roof1"].neighbours) == {"roof0", "roof2", "roof3"}
    assert Bundle.open(alone.path).manifest.plants["roof1"].neighbours == ()
    assert mean_error(run) < 0.85 * mean_error(alone)
    gain = RunFolder.of(run.path).neighbour_gain()
    assert [lead.hours_ahead for lead in gain.by_lead if lead.nmae_with < lead.nmae_without] == [1, 2]
    assert f"{gain.by_lead[0].nrmse_with:.2f}" in Path(run.path, "report.html").read_text().split("Gain in nMAE")[1]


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
    folder = RunFolder.of(run.path)
    dataset = Dataset.of(folder.record().experiment, folder, ingested_fleet(folder.record(), folder))
    recipes = [Bundle.open(run.path).manifest.members["lightgbm"].recipe]
    monkeypatch.setattr(fleet_sample, "TARGETS_PER_WORKER", 400)
    for teachers in (dataset.teachers[:2], dataset.teachers):
        parts = fleet_sample.Contribution.of_all(replace(dataset, teachers=teachers), dataset.test_from, recipes, 2)
        first, second = map(fleet_sample.joined, zip(*(part.pieces() for part in parts), strict=True))
        assert set(first.by_plant()) == set(second.by_plant()) == set(teachers)
        assert [len(first), len(second)] == pytest.approx([200, 200], rel=0.2)
        assert not set(first.index[["plant", "issued_at"]].tolist()) & set(
            second.index[["plant", "issued_at"]].tolist()
        )
        assert (first.complete_at() <= dataset.test_from).all()


def test_all_plants_teach_the_same_models_on_ray_as_without(cluster, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "fast", replace(PRESETS["fast"], plants=2))
    experiment = write_fleet(tmp_path, training={"folds": 2, "plants": "all"})
    with in_this_process():
        pvray.run(experiment, tmp_path / "run", until="train")
    expected = Bundle.open(tmp_path / "run").manifest.members["lightgbm"].fleet.files
    for file in (tmp_path / "run" / "cache" / "models").iterdir():
        if "booster" in file.read_text():
            file.unlink()
    (tmp_path / "run" / "bundle" / "manifest.json").unlink()

    monkeypatch.setattr(on_ray, "run_fits", lambda due, *_: {fit.recipe.name: "not streamed" for fit in due})
    pvray.run(experiment, tmp_path / "run", until="train")
    assert Bundle.open(tmp_path / "run").manifest.members["lightgbm"].fleet.files == expected
