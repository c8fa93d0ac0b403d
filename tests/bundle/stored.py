"""Bundles as each format version wrote them, with the forecasts that they gave then.

`python -m tests.bundle.stored` adds the present format's. One that is there is never written again.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

import pvray
from pvray.bundle.manifest import FORMAT
from pvray.bundle.store import Bundle, write_bundle
from pvray.pipeline.executors.choice import in_this_process
from pvray.storage import Location
from tests.experiments import write_experiment
from tests.models.tiny import TINY
from tests.synthetic import make_site

FORMATS = Path(__file__).parent / "formats"
PLANT, NOW = "roof", "2024-04-08T09:00:00Z"
SMALLER = {"random-forest": {"leaf_rows": 20}, "extra-trees": {"leaf_rows": 20}, "svr": {"max_rows": 100}}


def forecasts(folder, models):
    table = pd.read_parquet(folder / "readings.parquet")
    weather = table[["ghi_forecast", "temp_forecast"]].set_axis(["ghi", "temp_air"], axis=1)
    history, forecaster = table[["power_kw", "ghi"]], pvray.load(folder / "bundle")
    return {
        model: forecaster.forecast(PLANT, NOW, history, weather, model=None if model == "router" else model)
        for model in models
    }


def add(folder, scratch):
    settings = {family: tiny | SMALLER.get(family, {}) for family, tiny in TINY.items()}
    experiment = write_experiment(scratch, TINY, [make_site(PLANT)], search={"settings": settings})
    bundle = Bundle.open(pvray.run(experiment, scratch / "run", until="train").path)
    plant = bundle.manifest.plants[PLANT]
    plant = plant.model_copy(update={"example": {}, "described": plant.described.relocated(lambda _: "roof.csv")})
    manifest = bundle.manifest.model_copy(
        update={
            "plants": {PLANT: plant},
            "provenance": bundle.manifest.provenance.model_copy(update={"run_folder": "run"}),
        }
    )

    made = scratch / folder.name
    write_bundle(Location.of(made / "bundle"), manifest, bundle.blobs)
    table = pd.read_csv(scratch / f"{PLANT}.csv", index_col="time", parse_dates=True)
    table["2024-03-29":"2024-04-08"].to_parquet(made / "readings.parquet")
    frames = {model: answer.to_frame() for model, answer in forecasts(made, ("router", *manifest.members)).items()}
    pd.concat(frames, names=["model"]).to_parquet(made / "forecasts.parquet")
    shutil.copytree(made, folder)


if __name__ == "__main__":
    if (present := FORMATS / str(FORMAT)).exists():
        raise SystemExit(f"{present} exists. Raise FORMAT if bundles have changed.")
    with tempfile.TemporaryDirectory() as temporary, in_this_process():
        add(present, Path(temporary))
