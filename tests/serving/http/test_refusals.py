import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import schemathesis
from fastapi.testclient import TestClient
from hypothesis import HealthCheck, Phase, given, seed, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

import pvray
from pvray.cluster.loopback import free_port
from pvray.errors import UserError
from pvray.serving.config import RunPaths
from pvray.serving.http import guard
from pvray.serving.limits import MAX_BODY_BYTES, MAX_FLEET, MAX_ROWS
from pvray.serving.service.service import Service
from tests.serving.support import listening, local_client, make_app, post, variant

JSON = {"Content-Type": "application/json"}
NOON, ONE = "2024-04-03T12:00:00Z", "2024-04-03T13:00:00Z"
KEY = "correct horse"


@pytest.fixture(scope="module")
def http(trained_run, tmp_path_factory):
    with local_client(make_app(trained_run, state=tmp_path_factory.mktemp("state"))) as client:
        yield client


@pytest.mark.parametrize(
    ("change", "status", "detail"),
    [
        ({"plant": "nort"}, 404, "plant: .*Did you mean north.*add `site`"),
        ({"run": "day"}, 404, "run: .*Choose from: run"),
        ({"histroy": {}}, 422, "histroy: .*Did you mean history"),
        ({"issued_at": "2024-04-03T12:00"}, 422, "issued_at: .*has no zone"),
        ({"issued_at": "9999-12-31T23:59:59-23:00"}, 422, "issued_at: .*outside the years"),
        ({"model": "lightgmb"}, 422, "model: .*Did you mean lightgbm"),
        ({"quantiles": [1]}, 422, r"quantiles\.0: "),
        ({"plant": "barn", "site": {"latitude": 1, "longitude": 1}}, 422, r"site\.capacity_kw: "),
        ({"history": {"power_kw": [1]}}, 422, r"history\.time: "),
        ({"history": {"time": ["noon"]}}, 422, r"history\.time: 'noon' is not a time"),
        ({"history": {"time": [NOON], "power_kw": ["1"]}}, 422, r"history\.power_kw\.0: "),
        ({"history": {"time": [NOON], "power": [1]}}, 422, r"history\.power: .*Did you mean power_kw"),
        ({"history": {"time": [NOON, NOON]}}, 422, rf"history\.time: {NOON} is there more than once"),
        ({"history": {"time": ["2024-04-03T12:10:00Z"]}}, 422, r"history\.time: .*12:10:00Z is not on north's grid"),
        ({"weather": {"time": [NOON, ONE], "ghi": [1]}}, 422, rf"weather\.ghi: .*{ONE} is left without one"),
        ({"weather": {"time": [NOON] * (MAX_ROWS + 1)}}, 422, rf"weather\.time: .*at most {MAX_ROWS}"),
    ],
)
def test_a_malformed_request_is_told_the_field_at_fault(http, example, change, status, detail):
    response = http.post("/v1/forecast", json=example | change)
    assert response.status_code == status
    assert re.match(detail, response.json()["detail"])


@pytest.mark.parametrize("body", [b"", b"{", b'{"plant": NaN}', b"[]", b"\xff", b'{"plant": "\\ud800"}', b"[" * 5000])
def test_a_body_that_is_no_json_object_is_refused(http, body):
    response = http.post("/v1/forecast", content=body, headers=JSON)
    assert (response.status_code, response.json()["detail"][:5]) == (422, "body:")


@pytest.mark.parametrize("value", [-9999, 0, 1e11, 1e308])
def test_absurd_readings_still_give_a_deliverable_forecast(http, example, value):
    for table in (example["history"], example["weather"]):
        table |= {name: [value] * len(values) for name, values in table.items() if name != "time"}
    answer = post(http, "/v1/forecast", example | {"record": False})
    assert all(0 <= kw <= 10 for kw in answer["forecast_kw"] + answer["quantiles"]["0.95"])


def test_a_measurement_from_the_future_is_refused(http):
    history = {"time": ["2190-01-01T00:00:00Z"], "power_kw": [1]}
    assert (
        "in the future" in http.post("/v1/observations", json={"plant": "north", "history": history}).json()["detail"]
    )


def test_bodies_and_fleets_have_limits(http):
    large = b" " * (MAX_BODY_BYTES + 1)
    assert http.post("/v1/forecast", content=large, headers=JSON).status_code == 413
    assert http.post("/v1/forecast", content=iter([large]), headers=JSON).status_code == 413
    assert http.post("/v1/forecast", content=b"{}", headers={"Content-Type": "text/plain"}).status_code == 415
    fleet = {"requests": [{"plant": "north", "issued_at": NOON}] * (MAX_FLEET + 1)}
    assert f"at most {MAX_FLEET}" in http.post("/v1/forecasts", json=fleet).json()["detail"]


def test_a_full_queue_answers_503_at_once_and_stays_healthy(http, example, monkeypatch):
    busy, released, forecast = threading.Event(), threading.Event(), Service.forecast
    monkeypatch.setattr(guard, "MAX_PENDING", 1)
    monkeypatch.setattr(
        Service, "forecast", lambda *arguments: (busy.set(), released.wait(30), forecast(*arguments))[2]
    )
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(http.post, "/v1/forecast", json=example)
        busy.wait(30)
        refused, health = http.post("/v1/forecast", json=example), http.get("/healthz")
        released.set()
    assert (refused.status_code, refused.headers["Retry-After"], health.status_code) == (503, "1", 200)
    assert first.result().status_code == http.post("/v1/forecast", json=example).status_code == 200


def test_every_route_but_healthz_needs_the_key(trained_run, tmp_path):
    with TestClient(make_app(trained_run, state=tmp_path, key=KEY)) as http:
        document = http.get("/openapi.json", headers={"X-API-Key": KEY}).json()
        routes = [
            (method, path.replace("{plant}", "north")) for path, item in document["paths"].items() for method in item
        ]
        routes += [
            ("get", path) for path in ("/", "/page/page.js", "/docs", "/docs/static/swagger-ui.css", "/openapi.json")
        ]
        wrong = [{}, {"X-API-Key": KEY[:-1]}, {"Authorization": f"Bearer {KEY}!"}, {"Authorization": "Basic ?"}]
        for method, path in routes:
            refused = {http.request(method, path, headers=headers).status_code for headers in wrong}
            if not (is_solcast := path.startswith("/solcast")):
                refused.add(http.request(method, path, auth=(KEY, "")).status_code)
            assert refused == {200 if path == "/healthz" else 403 if is_solcast else 401}, path
            for right in ({"auth": ("anyone", KEY)}, {"headers": {"Authorization": f"Bearer {KEY}"}}):
                assert http.request(method, path, **right).status_code not in (401, 403)
        assert KEY not in str(document)


def test_without_a_key_only_loopback_is_answered(http):
    assert TestClient(http.app, client=("192.0.2.1", 50000)).get("/v1/plants").status_code == 403


def test_the_documented_examples_work(http):
    paths = http.get("/openapi.json").json()["paths"]
    for path in ("/v1/forecast", "/v1/forecasts", "/v1/observations"):
        answer = post(http, path, paths[path]["post"]["requestBody"]["content"]["application/json"]["example"])
        assert not answer.get("errors")


def test_schemathesis_finds_no_server_error(trained_run, tmp_path):
    """Left to itself it would never guess a plant's name, and so never get past the 404."""
    with listening(make_app(trained_run, state=tmp_path)) as url:
        schema, statuses = schemathesis.openapi.from_url(f"{url}/openapi.json"), []
        operations = [result.ok() for result in schema.get_all_operations()]
        for operation, mode in ((operation, mode) for operation in operations for mode in schemathesis.GenerationMode):
            if mode.is_negative and operation.method == "get":
                continue

            @seed(0)
            @settings(
                max_examples=12,
                deadline=None,
                database=None,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            )
            @given(operation.as_strategy(generation_mode=mode))
            def answers_properly(case):
                if "plant" in (case.path_parameters or {}):
                    case.path_parameters["plant"] = "north"
                if isinstance(case.body, dict) and "plant" in case.body and "site" not in case.body:
                    case.body |= {"plant": "north", "run": None}
                checks = [not_a_server_error, status_code_conformance, response_schema_conformance]
                statuses.append(case.call_and_validate(checks=checks).status_code)

            answers_properly()
    assert {200, 404, 422} <= set(statuses)


def test_mistakes_are_reported_before_ray_starts(trained_run, tmp_path, monkeypatch):
    monkeypatch.setattr("pvray.serving.server.quietly_connect", None)
    monkeypatch.delenv("PVRAY_API_KEY", raising=False)
    damaged = variant(trained_run, tmp_path / "damaged")
    next((damaged / "files").iterdir()).write_bytes(b"")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for runs, options, reason in [
            ([tmp_path / "nothing"], {}, "there is no bundle here"),
            ([damaged], {}, "fails its checksum"),
            ([trained_run, trained_run], {}, "Two runs have the folder name 'run'"),
            ([trained_run], {"host": "0.0.0.0"}, "Set PVRAY_API_KEY"),
            ([trained_run], {"port": taken.getsockname()[1]}, "Choose another --port"),
            ([trained_run], {"member_timeout": 0}, "member_timeout: "),
        ]:
            with pytest.raises(UserError, match=reason):
                pvray.serve(*runs, **{"state": tmp_path / "state", "port": free_port()} | options)


def test_the_state_of_a_run_on_object_storage_is_local(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    here, there = (RunPaths.of(f"s3://{bucket}/runs/day", None) for bucket in ("here", "there"))
    assert here.state.is_relative_to(tmp_path)
    assert here.state != there.state
