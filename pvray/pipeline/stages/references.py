"""The usual error of each plant that the search did not sample, against which a server judges drift."""

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.evaluation.scores import ROUTER
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor

_ISSUES = 120
_WORTH_A_PARALLEL_MAP = 20


def with_references(manifest: Manifest, dataset: Dataset, executor: Executor) -> Manifest:
    """Such a plant has no out-of-fold forecasts, so it gets the router's nMAE over its test period."""
    work = [(dataset.only(n), manifest.about(n)) for n, plant in manifest.plants.items() if not plant.reference_errors]
    errors = executor.map(_test_error, work) if len(work) > _WORTH_A_PARALLEL_MAP else map(_test_error, work)
    plants = {name: manifest.plants[name].model_copy(update={"reference_errors": error}) for name, error in errors}
    return manifest.model_copy(update={"plants": manifest.plants | plants})


def _test_error(work: tuple[Dataset, Manifest]) -> tuple[str, dict[str, float]]:
    dataset, manifest = work
    (plant,) = dataset.plants
    windows = dataset.test(dataset.timeline(plant))
    if not len(windows) or not len(scored := np.flatnonzero(windows.scored().any(axis=1))):
        return plant, {}
    # Drawn at random, since a fixed stride could meet the same hour of every day.
    windows = windows[np.sort(np.random.default_rng(0).permutation(scored)[:_ISSUES])]
    point = Bundle(manifest, "", dataset.folder.blobs).ensemble.route(windows, (0.5,)).prediction.point
    return plant, {ROUTER: round(100 * float(np.abs(point - windows.truth())[windows.scored()].mean()), 3)}
