"""A node is lost and PostgreSQL crashes, under load and just as a forecast is due. All load goes to loopback."""

import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from itertools import count

import httpx
import pytest
from sqlalchemy import select

import pvray
from pvray.cluster.loopback import free_port
from pvray.serving.store.database import Database
from pvray.serving.store.schema import deliveries, forecasts
from tests.postgres import PASSWORD
from tests.serving import several_nodes
from tests.serving.support import hourly, stored, trees_only, variant, wait_until

CLIENTS = 32
RAY = {
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "60",
}


def every_minute(manifest, blobs):
    task = manifest.task.model_copy(update={"every": timedelta(minutes=1)})
    return trees_only(manifest, blobs) | {"task": task, "trained_until": datetime.now(UTC)}


@contextmanager
def serving(port, arguments, log):
    command = [sys.executable, several_nodes.__file__, str(port), json.dumps(arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors, env=os.environ | RAY, **pipes) as process:
        assert (
            next((line for line in process.stdout if "Serving on" in line), log.read_text()) == "Serving on 2 nodes\n"
        )
        threading.Thread(target=errors.writelines, args=[process.stdout], daemon=True).start()
        try:
            yield process
        finally:
            process.stdin.close()
            process.wait(120)


@pytest.mark.ray
def test_nothing_is_lost_or_doubled_and_no_client_sees_a_failure(trained_run, postgres, tmp_path):
    store, port, outbox = postgres.new_database(), free_port(), tmp_path / "out"
    run, url = variant(trained_run, tmp_path / "run", every_minute), f"http://127.0.0.1:{port}"
    arguments = {"runs": [str(run)], "store": store, "replicas": 2, "live": True, "outbox": str(outbox)}
    numbers, acknowledged, finished = count(), [], threading.Event()

    def keep_asking(_):
        with pvray.Client(url) as client:
            while not finished.wait(0.5):
                client.observe("south", hourly(number := next(numbers)))
                acknowledged.append(number)
                assert client.forecast(**example)["forecast_kw"].max() > 0

    def issued(at):
        query = {"issued_at": datetime.fromtimestamp(at, UTC).isoformat()}
        return httpx.get(f"{url}/v1/plants/south/forecast", params=query, timeout=60).is_success

    with serving(port, arguments, tmp_path / "log") as process, ThreadPoolExecutor(CLIENTS) as pool:
        with pvray.Client(url) as client:
            example = client.example("north")
        due = (int(time.time()) + 8) // 60 * 60 + 60
        time.sleep(max(due - 8 - time.time(), 0))
        clients = pool.map(keep_asking, range(CLIENTS))
        try:
            time.sleep(max(due - 0.5 - time.time(), 0))
            before = len(acknowledged)
            print(file=process.stdin, flush=True)
            with postgres.down():
                time.sleep(2)
            wait_until(lambda: issued(due) and len(acknowledged) > before + 3 * CLIENTS, 120)
        finally:
            finished.set()
            list(clients)
        assert before > 0
        assert stored(url) == sorted(acknowledged)
        with closing(Database.at(store, "run")) as database:
            wait_until(lambda: not database.rows(select(deliveries)))
            rows = database.rows(
                select(forecasts).where(forecasts.c.origin == "schedule", forecasts.c.issued_at <= due)
            )

    for plant in ("north", "south"):
        times = sorted(row.issued_at for row in rows if row.plant == plant)
        assert times == list(range(min(times[0], due - 60), due + 1, 60))
        assert {f"{datetime.fromtimestamp(at, UTC):%Y%m%dT%H%M%SZ}" for at in times} <= {
            file.stem for file in (outbox / plant).iterdir()
        }
    assert not any(PASSWORD.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
