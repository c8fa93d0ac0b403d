"""Run folders as each format version wrote them, with the store of a server that ran on them for two days.

`python -m tests.pipeline.stored` adds the present format's. One that is there is never written again.
"""

import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pvray
from pvray.bundle.run_folder import FORMAT
from pvray.pipeline.executors.choice import in_this_process
from tests.experiments import SITES, write_experiment
from tests.serving.support import local_client, make_app, operate, variant

FORMATS = Path(__file__).parent / "formats"
DISPENSABLE = shutil.ignore_patterns("cache", "ray.log", "tune-*", "bundle")


def without_paths(manifest, blobs):
    north = manifest.plants["north"]
    return {
        "plants": {"north": north.model_copy(update={"described": north.described.relocated(lambda _: "north.csv")})},
        "provenance": manifest.provenance.model_copy(update={"run_folder": "run"}),
    }


def add(folder, scratch):
    task = {"every": "2h", "horizon": "4h", "test_from": "2024-04-02T00:00:00Z", "test_until": "2024-04-05T00:00:00Z"}
    source = Path(
        pvray.run(write_experiment(scratch, sites=SITES[:1], task=task), scratch / "a", until="backtest").path
    )
    made = scratch / folder.name
    run = shutil.copytree(source, made / "run", ignore=DISPENSABLE)
    shutil.copytree(variant(source, scratch / "bundle", without_paths), run / "bundle")
    (run / "run.json").write_text((run / "run.json").read_text().replace(f"{scratch}/", ""))

    with local_client(make_app(run, state=scratch / "state")) as http:
        answers = list(operate(http, source, start="2024-04-02", days=2))
        scores = http.get("/v1/plants/north/scores").json()
    (made / "served.json").write_text(json.dumps({"forecast": answers[-8], "scores": scores}))
    (made / "state" / "run").mkdir(parents=True)
    with closing(sqlite3.connect(scratch / "state" / "run" / "store.sqlite")) as store:
        store.execute("VACUUM INTO ?", [str(made / "state" / "run" / "store.sqlite")])
    shutil.copytree(scratch / "state" / "run" / "bundles", made / "state" / "run" / "bundles")
    shutil.copytree(made, folder)


if __name__ == "__main__":
    if (present := FORMATS / str(FORMAT)).exists():
        raise SystemExit(f"{present} exists. Raise FORMAT if run folders have changed.")
    with tempfile.TemporaryDirectory() as temporary, in_this_process():
        add(present, Path(temporary))
