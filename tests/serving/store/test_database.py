"""Migrations, locks, retention, copying and outages."""

import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select, text
from typer.testing import CliRunner

from pvray.cli.main import app as cli
from pvray.errors import UserError
from pvray.features.schedule import DAY
from pvray.serving.config import RunPaths
from pvray.serving.promotion import copy_store, promote, roll_back
from pvray.serving.store import schema
from pvray.serving.store.database import Database
from pvray.serving.store.retention import DEFAULT, prune, retention
from tests.pipeline.stored import FORMATS
from tests.postgres import PASSWORD
from tests.serving.support import (
    capped,
    columns,
    hourly,
    hourly_numbers,
    local_client,
    make_app,
    post,
    variant,
    wait_until,
)

NOW = 1_800_000_000


@pytest.fixture
def released(tmp_path):
    """A run and its store, as a server of format 1 left them."""
    return shutil.copytree(FORMATS / "1", tmp_path / "released")


@pytest.fixture
def paths(new_store, released, tmp_path):
    return RunPaths.of(str(released / "run"), str(tmp_path / "state"), new_store())


def serving(paths, **settings):
    store = paths.store and paths.store.get_secret_value()
    return local_client(make_app(paths.source, state=paths.state.parent, store=store, **settings))


def test_the_migrations_leave_the_tables_that_the_code_uses(paths):
    with closing(paths.database()) as database, database.connection() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        assert connection.scalar(text("SELECT version_num FROM alembic_version")) == str(schema.FORMAT)
        assert retention(database) == DEFAULT


def test_replicas_that_start_together_share_one_new_store(paths):
    def start(_):
        with closing(paths.database()) as database:
            return database.value(select(func.count()).select_from(schema.notes))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(start, range(4))) == [0] * 4


def test_a_store_of_a_newer_format_is_refused(paths):
    with closing(paths.database()) as database:
        database.change(
            text("UPDATE alembic_version SET version_num = '99'" if paths.store else "PRAGMA user_version = 99")
        )
    with closing(paths.database()) as database, pytest.raises(UserError, match="newer format 99"):
        retention(database)


def test_a_store_of_format_1_keeps_every_row_and_goes_on_keeping_them(released):
    def dump():
        with closing(sqlite3.connect(released / "state" / "run" / "store.sqlite")) as store:
            names = ("releases", "readings", "forecasts", "errors", "tallies")
            return {name: store.execute(f"SELECT * FROM {name} ORDER BY 1, 2, 3, 4").fetchall() for name in names}

    before = dump()
    with closing(Database.in_folder(released / "state" / "run")) as database:
        assert retention(database) == "forever"
        assert database.value(text("PRAGMA user_version")) == schema.FORMAT
        prune(database, 0, NOW)
    assert all(before.values())
    assert dump() == before | {"forecasts": [(*row, "request", 0) for row in before["forecasts"]]}


def test_one_holder_at_a_time_gets_a_lock(paths):
    with closing(paths.database()) as one, closing(paths.database()) as other:
        with one.exclusive("job", wait=False) as first, other.exclusive("job", wait=False) as second:
            assert (first, second) == (True, False)
        with other.exclusive("job", wait=False) as later:
            assert later


def test_posts_to_one_plant_and_day_from_two_replicas_lose_nothing(paths):
    with serving(paths) as one, serving(paths) as other, ThreadPoolExecutor(8) as pool:
        bodies = [{"plant": "north", "history": columns(hourly(number))} for number in range(48)]
        list(pool.map(post, [one, other] * 24, ["/v1/observations"] * 48, bodies))
        assert hourly_numbers(one.get("/v1/plants/north/observations")) == list(range(48))


def test_a_promotion_and_a_rollback_reach_every_replica(paths, released, tmp_path):
    with serving(paths) as one, serving(paths) as other:

        def versions():
            return {http.get("/v1/plants").json()[0]["version"] for http in (one, other)}

        first = versions()
        promote(paths, str(variant(released / "run", tmp_path / "new", capped)), force=True)
        wait_until(lambda: not versions() & first)
        roll_back(paths)
        wait_until(lambda: versions() == first)


@pytest.mark.parametrize(("retain", "forecasts", "readings"), [(None, 2, 2), ("7d", 1, 2), ("forever", 3, 3)])
def test_rows_older_than_the_retention_are_deleted(paths, retain, forecasts, readings):
    now = [NOW]
    with serving(paths, retain=retain, clock=lambda: now[0]) as http:
        for days in (0, 100, 150):
            history = columns(hourly(24 * days))
            post(http, "/v1/observations", {"plant": "north", "history": history})
            post(http, "/v1/forecast", {"plant": "north", "issued_at": history["time"][0]})
        service = http.app.state.runs.services["run"]
        now[0] += DAY
        wait_until(lambda: http.app.state.runs._pruned_at.get("run") == now[0])
        counts = [
            service.database.value(select(func.count()).select_from(t)) for t in (schema.forecasts, schema.readings)
        ]
    assert counts == [forecasts, readings]


def test_one_command_copies_a_store_of_format_1_to_postgresql(postgres, released, tmp_path):
    url, served = postgres.new_database(), json.loads((released / "served.json").read_text())
    places = ["--state", str(released / "state"), "--new-state", str(tmp_path / "shared")]
    said = CliRunner().invoke(cli, ["copy-store", str(released / "run"), "--store", url, *places]).stdout
    assert "Copied" in said
    assert PASSWORD not in said
    with pytest.raises(UserError, match="holds a store already"):
        copy_store(str(released / "run"), str(released / "state"), url, None)
    shutil.rmtree(released / "state")
    with local_client(make_app(released / "run", state=tmp_path / "shared", store=url)) as http:
        scores = http.get("/v1/plants/north/scores").json()["scores"]
        assert scores == [pytest.approx(score) for score in served["scores"]["scores"]]
        issued = http.get("/v1/plants/north/forecast", params={"issued_at": served["forecast"]["issued_at"]})
        assert issued.json() == served["forecast"]
        assert retention(http.app.state.runs.services["run"].database) == "forever"


def test_while_postgresql_is_down_forecasts_answer_and_it_recovers_by_itself(postgres, released, tmp_path, caplog):
    paths = RunPaths.of(str(released / "run"), str(tmp_path / "state"), postgres.new_database())
    with serving(paths) as http:

        def observe(number):
            return http.post("/v1/observations", json={"plant": "north", "history": columns(hourly(number))})

        example = http.get("/v1/plants/north/example").json()
        expected = post(http, "/v1/forecast", example)
        assert observe(0).status_code == 200
        with postgres.down(), serving(paths) as started_meanwhile:
            answers, refused = [post(each, "/v1/forecast", example) for each in (http, started_meanwhile)], observe(1)
        wait_until(lambda: observe(2).status_code == 200)
        assert hourly_numbers(http.get("/v1/plants/north/observations")) == [0, 2]
    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
    assert all(answer["forecast_kw"] == expected["forecast_kw"] for answer in answers)
    assert all("could not be recorded" in answer["warnings"][-1] for answer in answers)
    assert PASSWORD not in f"{answers} {refused.text} {caplog.text} {paths}"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda url: url.replace(PASSWORD, f"not-{PASSWORD}"), "password authentication failed"),
        (lambda url: f"{url}x", "does not exist"),
        (lambda url: url.replace("postgresql", "mysql"), "write it like postgresql://"),
        (lambda url: url.replace(PASSWORD, f"x@{PASSWORD}"), "@ written as %40"),
    ],
)
def test_a_wrong_store_is_named_without_its_password(postgres, released, change, reason):
    with pytest.raises(UserError, match=reason) as refusal:
        roll_back(RunPaths.of(str(released / "run"), None, change(postgres.new_database())))
    assert PASSWORD not in str(refusal.value)
