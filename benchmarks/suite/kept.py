"""A task's out-of-fold and test forecasts by each recipe, made once and kept."""

from collections.abc import Callable
from pathlib import Path

from tasks import dataset_of, experiment_of

from pvray.bundle.manifest import checksum
from pvray.evaluation.folds import Fold
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Job, Prediction
from pvray.models.member import Recipe
from pvray.models.packing import pack, unpack
from pvray.models.registry import get_family
from pvray.pipeline.fitting.neighbour_trial import settle_neighbours
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.tune import fixed_settings


class Kept:
    """Forecasts are filed by the settings that differ from the defaults. After changing a family, delete its files."""

    def __init__(self, task: str, out: Path) -> None:
        self.task, self.experiment, self.folder = task, experiment_of(task, out), out / task
        dataset, self.validation = settle_neighbours(
            self.experiment, dataset_of(self.experiment, out / task), Progress()
        )
        self.dataset, self.spec = dataset, dataset.spec
        self.test_windows = Windows.join([dataset.test(dataset.timeline(plant)) for plant in dataset.plants])
        self.fixed = fixed_settings(dataset)
        rows(self.test_windows)
        (self.folder / "kept").mkdir(exist_ok=True)

    def recipe(self, family: str, settings: dict | None = None) -> Recipe:
        return Recipe(family=family, settings=get_family(family).spelled_out((settings or {}) | self.fixed))

    def fold(self, recipe: Recipe, fold: Fold) -> Prediction:
        validation = self.validation
        return self._recall(
            recipe, str(fold.start), lambda: validation.fit_and_forecast(recipe, fold, Job(), validation.windows)
        )

    def folds(self, recipe: Recipe) -> Prediction:
        return Prediction.join(self.fold(recipe, fold) for fold in self.validation.folds)

    def test(self, recipe: Recipe) -> Prediction:
        return self._recall(
            recipe, "test", lambda: recipe.fit(self.validation.windows, self.spec, Job()).predict(self.test_windows)
        )

    def _file(self, recipe: Recipe, part: str) -> Path:
        changed = get_family(recipe.family).configure(recipe.settings).model_dump(mode="json", exclude_defaults=True)
        return self.folder / "kept" / f"{recipe.family}-{checksum(changed)[:10]}-{part}.safetensors"

    def _recall(self, recipe: Recipe, part: str, compute: Callable[[], Prediction]) -> Prediction:
        if not (file := self._file(recipe, part)).exists():
            (draft := file.with_suffix(".draft")).write_bytes(pack(compute()._asdict()))
            draft.rename(file)
        arrays = unpack(file.read_bytes())
        return Prediction(arrays["point"], arrays["quantiles"])
