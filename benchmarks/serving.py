"""Time `pvray serve` on loopback beside an empty Ray Serve application.

    python benchmarks/serving.py runs/day

The two take turns request by request, so that whatever else the machine is doing weighs on both alike.
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import cycle, islice

import httpx
import numpy as np
import orjson

from pvray.client import ARROW, arrow_body
from pvray.cluster.launch import prepare
from pvray.serving.config import ServerSettings
from pvray.serving.server import running

WARM_UP = 20
JSON = "application/json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--requests", type=int, default=400)
    parser.add_argument("--fleet", type=int, default=128, help="plants in a fleet call, the run's own in turn")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()
    prepare(None)
    with (
        tempfile.TemporaryDirectory() as state,
        open(os.dup(1), "w", buffering=1) as out,
        running(ServerSettings(runs=(options.run,), state=state), "127.0.0.1", options.port, lambda line: None) as url,
        httpx.Client(base_url=url, headers={"Content-Type": "application/json"}, timeout=120) as http,
    ):
        start_empty_application()
        measure(http, options.requests, options.fleet, lambda line: print(line, file=out))


def start_empty_application() -> None:
    from ray import serve

    @serve.deployment(ray_actor_options={"num_cpus": 0})
    async def empty() -> str:
        return "ok"

    serve.run(empty.bind(), name="empty", route_prefix="/empty")


def measure(http: httpx.Client, requests: int, fleet: int, say: Callable[[str], None]) -> None:
    def milliseconds(path: str, body: bytes, kind: str) -> float:
        start = time.perf_counter()
        http.post(path, content=body, headers={"Content-Type": kind}).raise_for_status()
        return 1000 * (time.perf_counter() - start)

    whole = [http.get(f"/v1/plants/{plant['id']}/example").json() for plant in http.get("/v1/plants").json()]
    answers = [http.post("/v1/forecast", json=example).json() for example in whole]
    members = np.mean([len(answer["route"]) for answer in answers])
    say(f"{len(whole)} plants, {len(answers[0]['time'])} steps, {members:.1f} members run per forecast")
    say(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")

    for name, kind, examples in (
        ("history in the request, as JSON", JSON, whole),
        ("history in the request, as Arrow", ARROW, map(as_arrays, whole)),
        ("history in the store, as JSON", JSON, without_their_past(http, whole)),
    ):
        examples = list(examples)
        bodies = [orjson.dumps(example) if kind == JSON else arrow_body([example]) for example in examples]
        many = list(islice(cycle(examples), fleet))
        together = orjson.dumps({"requests": many}) if kind == JSON else arrow_body(many)
        if errors := http.post("/v1/forecasts", content=together, headers={"Content-Type": kind}).json()["errors"]:
            raise SystemExit(f"The fleet call failed: {errors[0]}")
        times = defaultdict(list)
        for count, body in enumerate(islice(cycle(bodies), WARM_UP + requests)):
            times["empty"].append(milliseconds("/empty", b"", kind))
            times["single"].append(milliseconds("/v1/forecast", body, kind))
            if count % 25 == 24:
                times["fleet"].append(milliseconds("/v1/forecasts", together, kind) / fleet)
        empty, single = times["empty"][WARM_UP:], times["single"][WARM_UP:]
        say(f"\nWith {name} ({len(bodies[0]) / 1000:.0f} kB a plant):")
        for label, ours, theirs in (
            ("median", np.median(single), np.median(empty)),
            ("99th percentile", np.percentile(single, 99), np.percentile(empty, 99)),
            ("a plant in a fleet", np.median(times["fleet"]), np.median(empty)),
        ):
            say(f"  {label:<20}{ours:7.1f} ms, empty {theirs:5.1f} ms: {ours / theirs:5.2f} times")


def as_arrays(example: dict) -> dict:
    def column(name: str, values: list) -> np.ndarray:
        is_time = name in ("time", "issued_at")
        return np.array([text.removesuffix("Z") for text in values], "M8[s]") if is_time else np.array(values, float)

    tables = {name: example[name] for name in ("history", "weather") if name in example}
    return example | {name: {n: column(n, values) for n, values in table.items()} for name, table in tables.items()}


def without_their_past(http: httpx.Client, examples: list[dict]) -> Iterator[dict]:
    """Post each example's past as observations, and yield the request that is left."""
    for example in examples:
        past = {name: example[name] for name in ("plant", "history", "weather") if name in example}
        http.post("/v1/observations", json=past).raise_for_status()
        request = {name: value for name, value in example.items() if name != "history"}
        if weather := example.get("weather"):
            ahead = weather["time"].index(example["history"]["time"][-1]) + 1
            request["weather"] = {name: values[ahead:] for name, values in weather.items()}
        yield request


if __name__ == "__main__":
    main()
