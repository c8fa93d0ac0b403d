"""The application on Ray Serve. All load goes to loopback, and ends by itself."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import orjson
import pytest
import ray
import yaml
from ray import serve
from ray.serve.schema import ServeDeploySchema

import pvray
from pvray.cluster.loopback import free_port
from pvray.serving.config import ServerSettings
from pvray.serving.deployment import build
from pvray.serving.promotion import promote, roll_back
from pvray.serving.server import running
from tests.serving.support import backtest, capped, hourly, plant_data, stored, variant, wait_until

CLIENTS = 32


@pytest.fixture(scope="module")
def settings(trained_run, tmp_path_factory):
    run = variant(trained_run, tmp_path_factory.mktemp("served") / "run", capped)
    return ServerSettings(runs=[str(run)], replicas=2, member_timeout=60, gpu_members={"nbeats": 0})


@pytest.fixture(scope="module")
def url(cluster, settings):
    try:
        with running(settings, "127.0.0.1", free_port(), print) as url:
            yield url
    finally:
        serve.shutdown()


def test_a_member_in_its_own_deployment_gives_the_backtests_numbers(url, trained_run):
    with pvray.Client(url) as client:
        example = client.example("north")
        table = client.forecast(**example, model="nbeats")
    tested = backtest(trained_run, "north", "nbeats", [example])
    assert set(serve.status().applications["pvray"].deployments) == {"api", "member-nbeats"}
    assert table.attrs["warnings"] == []
    np.testing.assert_allclose(table["q0.05"], tested["q0.05"].clip(upper=4.5), atol=1e-4)


def test_under_load_a_promotion_and_a_rollback_fail_no_request_and_mix_no_versions(url, settings, trained_run):
    with pvray.Client(url) as client:
        client.observe("north", *plant_data(trained_run))
        example = client.example("north")
    (paths,), request = settings.run_paths(), httpx.get(f"{url}/v1/plants/north/example").json()
    expected = {}
    for run in (paths.source.address, trained_run):
        forecast = pvray.load(run).forecast("north", example["issued_at"], example["history"], example["weather"])
        expected[forecast.version] = forecast.to_frame().to_numpy()
    (old, before), (new, after) = expected.items()
    assert not np.allclose(before, after, atol=0.01)
    versions, finished = [], threading.Event()

    def keep_asking(number):
        path, body = ("/v1/forecast", request) if number % 8 else ("/v1/forecasts", {"requests": [request] * 4})
        content = orjson.dumps(body)
        while not finished.is_set():
            answer = http.post(path, content=content).raise_for_status().json()
            forecasts = answer.get("forecasts", [answer])
            (version,) = {forecast["version"] for forecast in forecasts}
            for forecast in forecasts:
                numbers = np.column_stack([forecast["forecast_kw"], *forecast["quantiles"].values()])
                np.testing.assert_allclose(numbers, expected[version], atol=1e-4)
            assert not answer.get("errors")
            versions.append(version)

    limits, headers = httpx.Limits(max_keepalive_connections=CLIENTS), {"Content-Type": "application/json"}
    with (
        httpx.Client(base_url=url, headers=headers, limits=limits, timeout=60) as http,
        ThreadPoolExecutor(CLIENTS) as pool,
    ):
        clients = pool.map(keep_asking, range(CLIENTS))
        try:
            wait_until(lambda: set(versions[-2 * CLIENTS :]) == {old})
            promote(paths, str(trained_run), force=False)
            wait_until(lambda: set(versions[-2 * CLIENTS :]) == {new})
            roll_back(paths)
            wait_until(lambda: set(versions[-2 * CLIENTS :]) == {old})
        finally:
            finished.set()
            list(clients)


def test_metrics_reach_rays_prometheus_endpoint(url, cluster):
    with pvray.Client(url) as client:
        client.forecast(**client.example("north"))
    metrics = f"http://127.0.0.1:{ray.nodes()[0]['MetricsExportPort']}/metrics"
    token = {"Authorization": f"Bearer {cluster.token_file.read_text()}"}
    wait_until(lambda: "ray_pvray_forecasts_total" in httpx.get(metrics, headers=token, timeout=30).text)


def test_with_one_of_two_replicas_killed_service_goes_on_and_no_observation_is_lost(url):
    replicas = serve.context._get_global_client().get_serve_details()["applications"]["pvray"]["deployments"]["api"]
    victim, _ = replicas["replicas"]
    with pvray.Client(url) as client, ThreadPoolExecutor(4) as pool:
        posts = [pool.submit(client.observe, "south", hourly(number)) for number in range(60)]
        posts[15].result()
        os.kill(victim["pid"], signal.SIGKILL)
        assert client.forecast(**client.example("south"))["forecast_kw"].max() > 0
        for post in posts:
            post.result()
    assert stored(url) == list(range(60))


def test_the_shipped_configuration_is_valid_for_serve_deploy():
    config = ServeDeploySchema(**yaml.safe_load((Path(__file__).parents[2] / "serve" / "config.yaml").read_text()))
    (application,) = config.applications
    assert application.import_path == f"{build.__module__}:{build.__name__}"
    assert isinstance(build(application.args), serve.Application)
