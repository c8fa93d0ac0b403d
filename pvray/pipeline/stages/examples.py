"""A working request for each plant, taken from its test period and stored in the bundle."""

import numpy as np
import orjson

from pvray.bundle.manifest import Files, Manifest
from pvray.bundle.store import Bundle
from pvray.features.schedule import DAY
from pvray.forecasting.example_request import example_request
from pvray.forecasting.forecaster import request_from
from pvray.forecasting.reissuing import with_record
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.sources.training import from_timeline

_WORTH_A_PARALLEL_MAP = 20


def with_examples(manifest: Manifest, dataset: Dataset, executor: Executor) -> Manifest:
    work = [(dataset.only(name), manifest.about(name)) for name in dataset.plants]
    examples = dict(executor.map(_example, work) if len(work) > _WORTH_A_PARALLEL_MAP else map(_example, work))
    plants = {name: plant.model_copy(update={"example": examples[name]}) for name, plant in manifest.plants.items()}
    return manifest.model_copy(update={"plants": plants})


def _example(work: tuple[Dataset, Manifest]) -> tuple[str, Files]:
    dataset, manifest = work
    (plant,) = dataset.plants
    timeline = dataset.timeline(plant)
    windows = dataset.test(timeline)
    # After a refit the backtest has other models than the bundle.
    windows = windows[windows.issued_at < [*dataset.fit_times(), np.inf][1]]
    if not len(windows):
        windows = dataset.training([plant], dataset.plants[plant].last)[-24:]
    if not len(windows):
        return plant, {}
    # The first forecast with plenty of daylight, and with a full history if any has one.
    merit = windows.scored().sum(axis=1) * (1 + (windows.issued_at >= dataset.plants[plant].first + 9 * DAY))
    issued_at = int(windows.issued_at[np.argmax(merit >= 0.9 * merit.max())])
    request = request_from(manifest, timeline.site, issued_at, [from_timeline(timeline)])
    request = with_record(Bundle(manifest, "", dataset.folder.blobs), request)
    body = orjson.dumps(example_request(request, manifest.task, manifest.cleaning))
    return plant, dataset.folder.blobs.put({"request.json": body})
