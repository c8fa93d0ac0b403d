"""Applications without Ray, and other versions of a trained bundle."""

import threading
import time
from contextlib import contextmanager

import httpx
import orjson
import pandas as pd
import uvicorn
from fastapi.testclient import TestClient

from pvray.bundle.blobs import Blobs
from pvray.bundle.store import Bundle, write_bundle
from pvray.cluster.loopback import free_port
from pvray.serving.config import ServerSettings, digest
from pvray.serving.http.app import create_app
from pvray.serving.live.retraining import retrain
from pvray.serving.runs import ServedRuns
from pvray.serving.telemetry import Meter
from pvray.storage import Location


def make_app(*folders, state, key=None, meter=None, clock=time.time, launch=retrain, **settings):
    settings = ServerSettings(runs=[str(folder) for folder in folders], state=str(state), **settings)
    runs = ServedRuns(settings, settings.run_paths(), meter or Meter(), {}, clock, launch)
    app = create_app(runs, key and digest(key))
    app.state.runs = runs
    return app


def local_client(app):
    return TestClient(app, client=("127.0.0.1", 50000))


@contextmanager
def listening(app):
    """Serve on a loopback port, and yield the URL."""
    server = uvicorn.Server(uvicorn.Config(app, port=free_port(), log_level="warning"))
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        wait_until(lambda: server.started)
        yield f"http://127.0.0.1:{server.config.port}"
    finally:
        server.should_exit = True
        thread.join()


def wait_until(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)


def variant(run, folder, edit=lambda manifest, blobs: {}):
    """Write the run's bundle to `folder` with the changes to its manifest that `edit` returns."""
    bundle, blobs = Bundle.open(run), Blobs(Location.of(folder.with_name(f".{folder.name}")))
    for name in bundle.manifest.digests():
        blobs.put({name: bundle.blobs.read(name)})
    write_bundle(Location.of(folder), bundle.manifest.model_copy(update=edit(bundle.manifest, blobs)), blobs)
    return folder


def with_site(plant, **changes):
    return plant.model_copy(update={"site": plant.site.model_copy(update=changes)})


def capped(manifest, blobs):
    """An edit that makes a worse bundle, which promises less than the plants give on a fair day."""
    return {"plants": {n: with_site(p, limit_kw=0.45 * p.site.capacity_kw) for n, p in manifest.plants.items()}}


def trees_only(manifest, blobs):
    """Leave out the networks, whose imports would take most of the test's time."""
    return {"members": manifest.members | dict.fromkeys(manifest.router.members, manifest.members["lightgbm"])}


def renamed(name):
    """An edit that leaves one plant, `north` under another name."""

    def edit(manifest, blobs):
        north = manifest.plants["north"]
        request = orjson.loads(blobs.get(north.example)["request.json"]) | {"plant": name}
        example = blobs.put({"request.json": orjson.dumps(request)})
        return {"plants": {name: with_site(north, id=name).model_copy(update={"example": example})}}

    return edit


def plant_data(run, plant="north"):
    """Return all of a plant's history and weather, under the experiment's names."""
    table = pd.read_csv(run.parent / f"{plant}.csv", index_col="time", parse_dates=True)
    weather = table[["ghi_forecast", "temp_forecast"]].set_axis(["ghi", "temp_air"], axis=1)
    return table[["power_kw", "ghi"]], weather


def columns(table):
    return {"time": [time.isoformat() for time in table.index], **table.to_dict("list")}


def backtest(run, plant, model, requests):
    """Return the rows for these requests' issue times."""
    table = pd.read_parquet(run / "backtest.parquet")
    issued = table["issued_at"].isin(pd.to_datetime([request["issued_at"] for request in requests]))
    return table[issued & (table["plant"] == plant) & (table["model"] == model)].sort_values(["issued_at", "time"])


def post(http, path, body, **options):
    response = http.post(path, json=body, **options)
    assert response.status_code == 200, response.text
    return response.json()


def operate(http, run, start="2024-04-03", days=4, plant="north", name=None, output=1.0):
    """Every two hours, report the new measurements and yield a forecast that sends only the coming weather."""
    history, weather = plant_data(run, plant)
    start, name = pd.Timestamp(start, tz="UTC"), name or plant
    post(
        http,
        "/v1/observations",
        {"plant": name, "history": columns(history[:start]), "weather": columns(weather[:start])},
    )
    history = history.assign(power_kw=history["power_kw"] * output)
    for now in pd.date_range(start + pd.Timedelta("1h"), periods=12 * days, freq="2h"):
        measured, ahead = (
            history[now - pd.Timedelta("1h") : now],
            weather[now - pd.Timedelta("1h") : now + pd.Timedelta("8h")],
        )
        post(http, "/v1/observations", {"plant": name, "history": columns(measured), "weather": columns(ahead[:2])})
        yield post(http, "/v1/forecast", {"plant": name, "issued_at": now.isoformat(), "weather": columns(ahead[2:])})


def hourly(number):
    """One measurement that can be told from all others. A year of them stays within what any test plant can give."""
    stamp = pd.Timestamp("2025-01-01T00:00Z") + pd.Timedelta(hours=number)
    return pd.DataFrame({"power_kw": [1 + number / 1000]}, [stamp])


def hourly_numbers(response):
    """Return the numbers of the `hourly` measurements in an answer of the observations route."""
    return [round((kw - 1) * 1000) for kw in response.json()["power_kw"]]


def stored(url):
    span = {"start": "2025-01-01T00:00:00Z", "end": "2026-01-01T00:00:00Z"}
    return hourly_numbers(httpx.get(f"{url}/v1/plants/south/observations", params=span, timeout=60))
