"""Files, SQLite, PostgreSQL and DataFrames are one way in."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from sqlalchemy import create_engine

import pvray
from pvray.data.load import load_plant
from pvray.experiment import load_experiment
from pvray.experiment.sql import PASSWORD_VARIABLE, _written_passwords
from pvray.pipeline.executors.choice import in_this_process
from tests.experiments import SITES, write_experiment
from tests.postgres import PASSWORD
from tests.serving.roof import command
from tests.serving.support import local_client, make_app
from tests.synthetic import make_site, make_table

TABLE = make_table(SITES[0], days=44, seed=0)
POWER = "select time, power_kw, ghi from readings where plant = :id and time >= :since"
WEATHER = "select time, ghi_forecast, temp_forecast from readings where plant = :id and time >= :since"
TASK = {"every": "2h", "horizon": "4h", "test_from": "2024-04-02T00:00:00Z", "test_until": "2024-04-07T00:00:00Z"}
NOON = pd.Timestamp("2024-04-05T11:00Z")


def fill(url, rows, name="readings", if_exists="replace"):
    engine = create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    rows.to_sql(name, engine, if_exists=if_exists, chunksize=500, method="multi")
    engine.dispose()
    return url


def from_database(keys, url):
    source = keys["source"] | {"sql": {"url": url, "query": POWER}, "timezone": "UTC"}
    source["weather"] = [{"sql": {"url": url, "query": WEATHER}, "forecast": source.pop("forecast")}]
    return keys | {"plants": [{k: v for k, v in keys["plants"][0].items() if k != "path"}], "source": source}


@pytest.fixture(scope="module")
def from_csv(tmp_path_factory):
    """The experiment's keys, and its backtest."""
    file = write_experiment(tmp_path_factory.mktemp("csv"), sites=SITES[:1], task=TASK)
    with in_this_process():
        return yaml.safe_load(file.read_text()), pvray.run(file, file.parent / "run", until="backtest").backtest()


@pytest.fixture(scope="module")
def on_postgres(from_csv, postgres, tmp_path_factory):
    """A database's URL, and a run whose experiment had that URL written into it, password and all."""
    url, run = fill(postgres.new_database(), TABLE.assign(plant="north")), tmp_path_factory.mktemp("sql") / "run"
    with in_this_process():
        pvray.run(from_database(from_csv[0], url), run)
    return url, run


def test_sqlite_gives_the_backtest_of_the_file(from_csv, without_ray, tmp_path):
    fill(f"sqlite:///{tmp_path}/meters.db", pd.concat([TABLE.assign(plant="north"), 2 * TABLE.assign(plant="other")]))
    (file := tmp_path / "experiment.yaml").write_text(yaml.safe_dump(from_database(from_csv[0], "sqlite:///meters.db")))
    pd.testing.assert_frame_equal(pvray.run(file, tmp_path / "run", until="backtest").backtest(), from_csv[1])


def test_postgresql_gives_the_backtest_of_the_file(from_csv, on_postgres):
    pd.testing.assert_frame_equal(pvray.Run(on_postgres[1]).backtest(), from_csv[1])


def test_a_frame_gives_the_backtest_of_the_file_and_a_forecast_from_a_later_one(from_csv, without_ray, tmp_path):
    run = pvray.run(from_csv[0], tmp_path / "run", until="backtest", data={"north": TABLE})
    pd.testing.assert_frame_equal(run.backtest(), from_csv[1])
    with pytest.raises(pvray.UserError, match=r"was given as a DataFrame.*--data"):
        command("forecast", run.path)
    TABLE.to_csv(tmp_path / "later.csv")
    command(
        "forecast", run.path, "--data", tmp_path / "later.csv", "--at", NOON.isoformat(), "--out", tmp_path / "f.csv"
    )
    tested = from_csv[1].query("model == 'router' and issued_at == @NOON")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "f.csv")["forecast_kw"], tested["forecast_kw"], atol=1e-3)


def test_the_password_is_in_no_file_and_a_later_command_asks_for_it(on_postgres, monkeypatch):
    run = on_postgres[1]
    assert [file for file in run.rglob("*") if file.is_file() and PASSWORD.encode() in file.read_bytes()] == []
    monkeypatch.setattr("pvray.experiment.sql._written_passwords", {})
    with pytest.raises(pvray.UserError, match=f"Set it in {PASSWORD_VARIABLE}"):
        command("forecast", run)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    assert "forecast_kw" in command("forecast", run).stdout


def test_the_live_service_reads_new_rows_and_outlives_the_database(
    on_postgres, postgres, tmp_path, monkeypatch, caplog
):
    from pvray.data import plant_tables

    (url, run), now, counts, query_table = on_postgres, [NOON], [], plant_tables.query_table

    def counted(sql, *rest):
        table = query_table(sql, *rest)
        counts.append(table.rows.num_rows * (sql.query == POWER))
        return table

    def issue(time, database_is_up=True):
        now[0], counts[:] = time, []
        if database_is_up:
            fill(url, TABLE.assign(plant="north", power_kw=TABLE["power_kw"][:time])[: time + pd.Timedelta("12h")])
        http.app.state.runs.schedules["run"].tick()
        return http.get("/v1/plants/north/forecast").json(), http.get("/v1/status").json()["plants"][0]["problems"]

    assert _written_passwords
    monkeypatch.setattr(plant_tables, "query_table", counted)
    times = pd.date_range(NOON, periods=4, freq="2h")
    with local_client(make_app(run, state=tmp_path, clock=lambda: now[0].timestamp(), live=True)) as http:
        first, second = issue(times[0]), issue(times[1])
        assert 0 < sum(counts) < 48
        with postgres.down():
            meanwhile, problems = issue(times[2], database_is_up=False)
        last = issue(times[3])
    fill(url, TABLE.assign(plant="north"))

    assert meanwhile["issued_at"] == f"{times[2]:%Y-%m-%dT%H:%M:%SZ}"
    assert [problem["kind"] for problem in problems] == ["database"]
    assert "cannot connect" in problems[0]["message"] in meanwhile["warnings"]
    assert PASSWORD not in f"{meanwhile}{problems}{caplog.text}"
    tested = pvray.Run(run).backtest().query("model == 'router-unadapted'").set_index("issued_at")["forecast_kw"]
    for answer, problems in (first, second, last):
        assert (answer["warnings"], problems) == ([], [])
        np.testing.assert_allclose(answer["unadapted_kw"], tested[answer["issued_at"]], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "query", "said"),
    [
        (lambda url: url.replace(PASSWORD, f"{PASSWORD}-wrong"), "select 1", "password authentication failed"),
        (lambda url: url + "x", "select 1", "does not exist"),
        (lambda url: url.replace("postgresql:", "postgresql+nothing:"), "select 1", "knows no database"),
        (lambda url: url.replace("127.0.0.1:", "127.0.0.1:port"), "select 1", "write it like postgresql://"),
        (lambda url: "sqlite:///absent.db", "select 1", "no such file"),
        (lambda url: "${ABSENT_DB}", "select 1", "needs the environment variable ABSENT_DB"),
        (str, "select time, kw from readings", 'column "kw" does not exist'),
        (str, "select time, ghi from readings where plant = 'west'", "gives no rows"),
        (str, "select time, power_kw from readings where plant = :plant", "no parameter :plant"),
        (str, "select time, power_kw from readings where plant = :id", "--plant"),
        (str, "select time, ghi, ghi from readings", "two columns are called ghi"),
        (str, "select 1; delete from readings", "only reads"),
        (str, "with gone as (delete from readings returning *) select * from gone", "read-only transaction"),
    ],
)
def test_a_wrong_url_or_query_gets_its_cause_and_no_password(on_postgres, change, query, said):
    with pytest.raises(pvray.UserError, match=said) as refusal:
        command("inspect", change(on_postgres[0]), "--query", query)
    assert PASSWORD not in str(refusal.value)


def test_a_wrong_column_or_a_broken_line_is_named_without_the_password(on_postgres, from_csv, tmp_path):
    keys = from_database(from_csv[0], on_postgres[0])
    keys["source"]["power"] = {"column": "power", "unit": "kW"}
    with pytest.raises(pvray.UserError, match=r"postgresql://pvray@.*no column power.*power_kw"):
        pvray.run(keys, tmp_path / "run")
    (file := tmp_path / "experiment.yaml").write_text(f"source:\n  sql: {{url: 'postgresql://a:{PASSWORD}@b' query}}\n")
    with pytest.raises(pvray.UserError, match=r"not valid YAML.*line 2") as refusal:
        load_experiment(file)
    assert PASSWORD[-10:] not in str(refusal.value)


def test_init_writes_an_experiment_for_each_plant_of_a_query(on_postgres, tmp_path):
    file = tmp_path / "experiment.yaml"
    said = command("init", on_postgres[0], "--query", POWER, "--plant", "north", "--out", file).stdout
    assert PASSWORD not in said + file.read_text()
    assert PASSWORD_VARIABLE in said
    (plant,) = load_experiment(file).plants
    np.testing.assert_allclose(load_plant(plant, None, None).measured[["power_kw", "ghi"]], TABLE[["power_kw", "ghi"]])


def recipe(heading, folder):
    page = (Path(__file__).parents[2] / "docs" / "sources.md").read_text()
    (folder / "experiment.yaml").write_text(re.search(rf"(?s)### {heading}.*?```yaml\n(.*?)```", page)[1])
    return load_experiment(folder / "experiment.yaml").plants[0]


def test_the_recipe_for_postgresql(postgres, tmp_path, monkeypatch):
    watts = 1000 * make_table(make_site(step="5min"), days=4)["power_kw"]
    monkeypatch.setenv("METERS_DB", fill(postgres.new_database(), watts.to_frame("watts").assign(plant="north")))
    data = load_plant(recipe("PostgreSQL", tmp_path), None, None)
    np.testing.assert_allclose(data.measured["power_kw"], watts.resample("15min").mean() / 1000, atol=1e-6)


def test_the_recipe_for_home_assistant(tmp_path):
    kwh = make_table(make_site(interval_label="beginning"), days=9)["power_kw"]
    with closing(sqlite3.connect(tmp_path / "home-assistant_v2.db")) as recorder, recorder:
        recorder.execute("create table statistics_meta (id integer primary key, statistic_id text)")
        recorder.execute(
            "create table statistics (id integer primary key, metadata_id, start_ts float, mean, sum float)"
        )
        recorder.execute("insert into statistics_meta values (1, 'sensor.grid_energy'), (2, 'sensor.pv_energy')")
        rows = [
            (sensor, time.timestamp(), total / (3 - sensor))
            for sensor in (1, 2)
            for time, total in kwh.cumsum().items()
        ]
        recorder.executemany("insert into statistics (metadata_id, start_ts, sum) values (?, ?, ?)", rows)
    data = load_plant(recipe("Home Assistant", tmp_path), None, None)
    read = data.measured["power_kw"].shift(-1, "h")
    assert data.site.interval_label == "ending"
    np.testing.assert_allclose(read, kwh[1:], atol=1e-6)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ({"north": TABLE[:0]}, "has no rows"),
        ({"north": "north.csv"}, "is a str"),
        ({"nort": TABLE}, "no plant 'nort'. Did you mean north"),
        ({"north": TABLE.drop(columns="ghi")}, r"data\['north'\]: there is no column ghi"),
        (TABLE, "a DataFrame for each plant"),
    ],
)
def test_a_wrong_frame_gets_its_cause(from_csv, tmp_path, data, said):
    with pytest.raises(pvray.UserError, match=said):
        pvray.run(from_csv[0], tmp_path / "run", data=data)


def test_the_tutorials_lines_from_a_frame_to_a_forecast(without_ray, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
    lines = re.search(r"(?s)## From a notebook.*?```python\n(.*?)```", page)[1]
    names = {"frame": TABLE.loc[:"2024-04-05T10:00Z", ["power_kw"]]}
    monkeypatch.chdir(tmp_path)
    exec(lines.replace('"preset": "fast"', '"families": ["physical"], "trials": 1'), names)
    assert names["forecast"].index[0] == NOON
    assert (names["forecast"]["forecast_kw"] > 0).all()
