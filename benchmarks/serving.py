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

from pvray.cluster.launch import prepare
from pvray.serving.config import Settings
from pvray.serving.server import running

WARM_UP = 20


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
        running(Settings(runs=(options.run,), state=state), "127.0.0.1", options.port, lambda line: None) as url,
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
    def seconds(path: str, body: bytes) -> float:
        start = time.perf_counter()
        http.post(path, content=body).raise_for_status()
        return time.perf_counter() - start

    whole = [http.get(f"/v1/plants/{plant['id']}/example").json() for plant in http.get("/v1/plants").json()]
    answers = [http.post("/v1/forecast", json=example).json() for example in whole]
    members = np.mean([len(answer["route"]) for answer in answers])
    say(f"{len(whole)} plants, {len(answers[0]['time'])} steps, {members:.1f} members run per forecast")
    say(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")

    for name, examples in (
        ("history in the request", whole),
        ("history in the store", without_their_past(http, whole)),
    ):
        examples = list(examples)
        bodies = [orjson.dumps(example) for example in examples]
        together = orjson.dumps({"requests": list(islice(cycle(examples), fleet))})
        if errors := http.post("/v1/forecasts", content=together).json()["errors"]:
            raise SystemExit(f"The fleet call failed: {errors[0]}")
        times = defaultdict(list)
        for count, body in enumerate(islice(cycle(bodies), WARM_UP + requests)):
            times["empty"].append(seconds("/empty", b""))
            times["single"].append(seconds("/v1/forecast", body))
            if count % 50 == 49:
                times["fleet"].append(seconds("/v1/forecasts", together))
        empty, single = (1000 * np.array(times[kind][WARM_UP:]) for kind in ("empty", "single"))
        say(f"\nWith {name} ({len(bodies[0]) / 1000:.0f} kB a plant):")
        for label, share, target in (("median", 50, 4), ("99th percentile", 99, 10)):
            ours, theirs = np.percentile(single, share), np.percentile(empty, share)
            say(f"  {label:<16}{ours:7.1f} ms, empty {theirs:5.1f} ms: {ours / theirs:4.1f} times (at most {target})")
        at_once = fleet / np.mean(times["fleet"])
        say(f"  {'fleet':<16}{at_once:7.0f} plants/s")
        # On a busy machine stalls raise the mean of single calls, which flatters the fleet.
        for label, alone in (("mean", 1000 / single.mean()), ("median", 1000 / np.median(single))):
            say(f"    single calls at their {label}: {alone:.0f} plants/s, {at_once / alone:.1f} times (at least 5)")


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
