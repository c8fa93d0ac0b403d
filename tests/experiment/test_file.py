from pathlib import Path

import pytest

from pvray.errors import UserError
from pvray.experiment import Experiment, load_experiment
from pvray.storage import partition

BENCHMARKS = sorted((Path(__file__).parents[2] / "benchmarks" / "experiments").glob("*.yaml"))


def experiment(folder, text):
    (folder / "experiment.yaml").write_text(f"{text}\ntask: {{every: 1h, horizon: 4h}}\n")
    return load_experiment(folder / "experiment.yaml")


def test_a_plant_lays_its_own_keys_over_the_shared_source(tmp_path):
    text = """
plants: [{id: 7, path: "data/{id}.csv", source: {power: {unit: W}, where: {site: "{id}"}}}]
source: {time: t, power: {column: p, unit: MW}, weather: {path: "w/{id}.csv", observed: {ghi: g}}}"""
    (plant,) = experiment(tmp_path, text).plants
    assert plant.files() == (str(tmp_path / "data/7.csv"), str(tmp_path / "w/7.csv"))
    assert (plant.source.time, plant.source.where) == (("t",), {"site": ("7",)})
    assert (plant.source.power.column, plant.source.power.unit) == (("p",), "W")
    moved = plant.relocated(lambda path: path.replace(str(tmp_path), "s3://fleet"))
    assert moved.files() == ("s3://fleet/data/7.csv", "s3://fleet/w/7.csv")


def test_plants_come_from_a_table(tmp_path):
    (tmp_path / "plants.csv").write_text("Name;kWp;Latitude;Longitude;tilt\n007;9,8;48,1;11,6;\nSüd;12;50;8;15\n;;;;\n")
    text = 'plants: {table: plants.csv, columns: {id: name, capacity_kw: kWp}, path: "{id}.csv", tilt: 30}'
    plants = experiment(tmp_path, text).plants
    assert [(p.id, p.capacity_kw, p.latitude, p.tilt) for p in plants] == [("007", 9.8, 48.1, 30), ("Süd", 12, 50, 15)]
    assert plants[1].path == str(tmp_path / "Süd.csv")


def test_paths_take_environment_variables_and_name_one_that_is_unset(tmp_path, monkeypatch):
    text = 'plants: [{id: a, path: "${FLEET}/a.csv"}]'
    monkeypatch.setenv("FLEET", "s3://fleet/meters")
    assert experiment(tmp_path, text).plants[0].path == "s3://fleet/meters/a.csv"
    monkeypatch.delenv("FLEET")
    with pytest.raises(UserError, match="environment variable FLEET"):
        experiment(tmp_path, text)


def test_an_id_cannot_lead_out_of_a_folder(tmp_path):
    (plant,) = experiment(tmp_path, 'plants: [{id: "../../x", path: a.csv}]').plants
    assert "/" not in partition(plant.id)
    with pytest.raises(UserError, match="cannot stand for"):
        experiment(tmp_path, 'plants: [{id: "../../x", path: "data/{id}.csv"}]')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plants: [{id: a, path: a.csv}]\nsource: {timezon: UTC}", "Did you mean timezone"),
        ("plants: [{id: a, path: a.csv}]\nsource: {power: {unit: kVA}}", r"source\.power\.unit"),
        ("plants: [{id: a, path: a.csv}]\nsource: {observed: {time: t}}", "reserved"),
        ("plants: [{id: a, path: a.csv}]\nsource: {encoding: rot13}", "not a text encoding"),
        ("plants: [{id: a, path: a.csv}]\ncleaning: {fill: [knn, similar]}", "not both"),
        ("plants: [{id: a, path: a.csv, latitude: 4}]", "both latitude and longitude"),
        ("plants: [{id: a, path: a.csv}, {id: a, path: b.csv}]", "used 2 times"),
        ('plants: [{id: "..", path: a.csv}]', "cannot be an id"),
        ("plants: {table: none.csv}", "no such table"),
        ("plants: [", "not valid YAML"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        experiment(tmp_path, text)


@pytest.mark.parametrize("file", BENCHMARKS, ids=lambda file: file.stem)
def test_a_benchmark_experiment_loads_and_survives_json(file, monkeypatch, tmp_path):
    monkeypatch.setenv("PVRAY_DATA", str(tmp_path))
    (tmp_path / "ausgrid").mkdir()
    for table in ("plants.csv", "plants-60.csv"):  # these come with the data
        (tmp_path / "ausgrid" / table).write_text("id,capacity_kw\nroof,2\n")
    loaded = load_experiment(file)
    assert Experiment.model_validate(loaded.model_dump(mode="json")) == loaded
