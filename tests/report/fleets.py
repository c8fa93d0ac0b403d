"""A finished run, copied and turned into the run of other plants."""

import shutil

import pandas as pd

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle, write_bundle
from pvray.evaluation.scores import Scores


def copy_run(run, target):
    return RunFolder.of(shutil.copytree(run, target, ignore=shutil.ignore_patterns("cache", "search")))


def clone_north(folder, ids):
    """Replace the run's plants by copies of `north`, whose errors and skills rise in the order of `ids`."""
    north, bundle, timeline = folder.ingested("north"), Bundle.open(folder.root), folder.timeline("north").read_bytes()
    sites = {id: north.site.model_copy(update={"id": id}) for id in ids}
    for id, site in sites.items():
        folder.plant_record(id).write_bytes(north.model_copy(update={"site": site}).model_dump_json().encode())
    plants = {id: bundle.manifest.plants["north"].model_copy(update={"site": site}) for id, site in sites.items()}
    write_bundle(folder.bundle, bundle.manifest.model_copy(update={"plants": plants}), bundle.blobs)

    def cloned(table, ids):
        return table[table["plant"] == "north"].drop(columns="plant").merge(pd.Series(ids, name="plant"), how="cross")

    scores = Scores(*(cloned(table, ids) for table in folder.scores()))
    scores.metrics["nrmse"] += scores.metrics["plant"].map({id: at / len(ids) for at, id in enumerate(ids)})
    scores.metrics["skill"] = scores.metrics["plant"].map({id: at - 1.5 for at, id in enumerate(ids)})
    folder.keep_scores(scores)
    charted = list({ids[0], ids[len(ids) // 2], *ids[:3], *ids[-3:]})
    folder.backtest.write_parquet(cloned(folder.backtest.read_parquet(), charted))
    for id in charted:
        folder.timeline(id).write_bytes(timeline)
