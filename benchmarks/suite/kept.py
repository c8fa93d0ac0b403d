"""A task's out-of-fold and test forecasts by each recipe, made once and kept."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from tasks import dataset_of, experiment_of

from pvray.bundle.manifest import checksum
from pvray.evaluation.folds import Fold
from pvray.features.rows import rows
from pvray.features.troubles import in_trouble, possible_troubles
from pvray.features.windows import Windows
from pvray.models.contract import Job, Prediction
from pvray.models.member import Recipe
from pvray.models.packing import pack, unpack
from pvray.models.registry import get_family
from pvray.pipeline.fitting.neighbour_trial import settle_neighbours
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.tune import fixed_settings

TROUBLED_SHARE = 0.4
_MOST_MIXED_WINDOWS = 4000


class Kept:
    """Forecasts are filed by the settings that differ from the defaults. After changing a family, delete its files."""

    def __init__(self, task: str, out: Path) -> None:
        self.task, self.experiment, self.folder = task, experiment_of(task, out), out / task
        dataset, self.validation = settle_neighbours(
            self.experiment, dataset_of(self.experiment, out / task), Progress()
        )
        self.dataset, self.spec = dataset, dataset.spec
        self.test_windows = Windows.join([dataset.test(dataset.timeline(plant)) for plant in dataset.plants])
        self.mixed_windows = _with_troubles(self.test_windows)
        self.fixed = fixed_settings(dataset)
        rows(self.test_windows)
        rows(self.mixed_windows)
        (self.folder / "kept").mkdir(exist_ok=True)

    def recipe(self, family: str, settings: dict | None = None) -> Recipe:
        return Recipe(family=family, settings=get_family(family).spelled_out((settings or {}) | self.fixed))

    def fold(self, recipe: Recipe, fold: Fold) -> Prediction:
        return self.validation.forecast(recipe, fold, Job())

    def folds(self, recipe: Recipe) -> Prediction:
        return Prediction.join(self.fold(recipe, fold) for fold in self.validation.folds)

    def test(self, recipe: Recipe) -> Prediction:
        return Prediction(*(part[: len(self.test_windows)] for part in self._tested(recipe)))

    def mixed(self, recipe: Recipe) -> Prediction:
        """Return the forecasts of `mixed_windows`."""
        return Prediction(*(part[len(self.test_windows) :] for part in self._tested(recipe)))

    def _tested(self, recipe: Recipe) -> Prediction:
        def forecast() -> Prediction:
            member = recipe.fit(self.validation.windows, self.spec, Job())
            return Prediction.join(map(member.predict, (self.test_windows, self.mixed_windows)))

        return self._recall(recipe, forecast)

    def _recall(self, recipe: Recipe, compute: Callable[[], Prediction]) -> Prediction:
        changed = get_family(recipe.family).configure(recipe.settings).model_dump(mode="json", exclude_defaults=True)
        if not (file := self.folder / "kept" / f"{recipe.name}-{checksum(changed)[:10]}.safetensors").exists():
            (draft := file.with_suffix(".draft")).write_bytes(pack(compute()._asdict()))
            draft.rename(file)
        return Prediction(**unpack(file.read_bytes()))


def _with_troubles(windows: Windows) -> Windows:
    """Draw test windows, and give `TROUBLED_SHARE` of them one of the troubles each, for a time of its own."""
    random = np.random.default_rng(0)
    drawn = random.permutation(np.flatnonzero(windows.scored().any(axis=1)))[:_MOST_MIXED_WINDOWS]
    windows, troubles = replace(windows, derived={})[np.sort(drawn)], possible_troubles(windows.layout)
    lot = random.random(len(windows)) / TROUBLED_SHARE * len(troubles)
    for number, trouble in enumerate(troubles):
        windows = in_trouble(windows, trouble, lot.astype(int) == number, random)
    return windows
