"""Stores of a live service as each format version wrote them, on that format's stored run.

The service read its plant's file for five days, took one correction, and could not write its outbox.
`python -m tests.serving.stored` adds the present format's. One that is there is never written again.
"""

import json
import shutil
import sqlite3
import tempfile
from contextlib import chdir, closing, contextmanager
from pathlib import Path

import pandas as pd

from pvray.serving.store.schema import FORMAT
from tests.experiments import SITES
from tests.pipeline.stored import FORMATS as RUNS
from tests.serving.support import local_client, make_app, post
from tests.synthetic import make_table

FORMATS = Path(__file__).parent / "formats"
TIMES = pd.date_range("2024-04-03T09:00Z", "2024-04-08T09:00Z", freq="2h")
CORRECTION = {"time": ["2024-04-08T09:00:00Z"], "power_kw": [1.25]}
SHOWN = ("/v1/status", *(f"/v1/plants/north/{route}" for route in ("forecast", "scores", "observations")))


@contextmanager
def live_service(version, folder):
    """Yield a client whose `at(time)` writes the plant's file up to that time, and does what is due."""
    now, table = [TIMES[-1]], make_table(SITES[0], days=44, seed=0)
    settings = {"live": True, "outbox": str(folder / "out"), "retrain": "30d"}
    app = make_app(RUNS / str(version) / "run", state=folder / "state", clock=lambda: now[0].timestamp(), **settings)

    def at(time):
        now[0] = time
        table.assign(power_kw=table["power_kw"][:time], ghi=table["ghi"][:time]).to_csv("north.csv")
        app.state.runs.schedules["run"].tick()
        app.state.runs.retrainers["run"].tick()

    with chdir(folder), local_client(app) as http:
        http.at = at
        yield http


def add(folder, scratch):
    (scratch / "out").write_text("a file is in the outbox's way")
    with live_service(FORMAT, scratch) as http:
        for time in TIMES:
            http.at(time)
        post(http, "/v1/observations", {"plant": "north", "history": CORRECTION})
        served = {route: http.get(route).json() for route in SHOWN}
    made = scratch / folder.name
    made.mkdir()
    (made / "served.json").write_text(json.dumps(served).replace(f"{scratch}/", ""))
    with closing(sqlite3.connect(scratch / "state" / "run" / "store.sqlite")) as store:
        store.execute("UPDATE notes SET value = replace(value, ?, '')", [f"{scratch}/"])
        store.commit()
        store.execute("VACUUM INTO ?", [str(made / "store.sqlite")])
    shutil.copytree(made, folder)


if __name__ == "__main__":
    if (present := FORMATS / str(FORMAT)).exists():
        raise SystemExit(f"{present} exists. Raise FORMAT if stores have changed.")
    with tempfile.TemporaryDirectory() as temporary:
        add(present, Path(temporary))
