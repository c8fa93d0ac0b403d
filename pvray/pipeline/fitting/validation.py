"""Out-of-fold forecasts. The search makes most of them, and the router learns from the same ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pvray.bundle.manifest import checksum
from pvray.errors import UserError
from pvray.evaluation.folds import Fold, expanding_folds
from pvray.evaluation.trials import Trial
from pvray.experiment import Experiment
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Job, Prediction, Spec
from pvray.models.member import MIN_TARGETS, Recipe
from pvray.models.packing import pack, unpack
from pvray.pipeline.dataset import Dataset
from pvray.routing.evidence import block_losses
from pvray.routing.objective import Loss
from pvray.storage import Location

_PROBE_PLANTS = 5


@dataclass(frozen=True)
class Validation:
    key: str
    """Changes whenever a score would."""
    spec: Spec
    windows: Windows
    """The sample's windows before the test period."""
    folds: list[Fold]
    loss: Loss
    cache: Location

    @classmethod
    def of(cls, experiment: Experiment, dataset: Dataset) -> "Validation":
        windows = dataset.training(dataset.sample, dataset.test_from)
        folds = expanding_folds(windows, dataset.test_from, experiment.training.folds) if windows.scored().any() else []
        parts = [part for fold in folds for part in (fold.training(windows), fold.validation(windows))]
        if not folds or min(windows[part].scored().sum() for part in parts) < MIN_TARGETS:
            raise UserError(
                f"Too little valid daylight power before the test period for {experiment.training.folds} folds. "
                "Add data, set task.test_from later, or lower training.folds. `pvray inspect` shows what is flagged."
            )
        rows(windows)
        minimise = experiment.router.minimise
        key = dataset.key(dataset.sample, folds, minimise)
        return cls(key, dataset.spec, windows, folds, Loss(minimise, dataset.spec.levels), dataset.folder.cache)

    def narrowed_to(self, dataset: Dataset, experiment: Experiment) -> "Validation":
        """Return the same folds for a dataset that differs only in doing without the neighbours."""
        windows = self.windows.without_neighbours()
        rows(windows)
        key = dataset.key(dataset.sample, self.folds, experiment.router.minimise)
        return replace(self, key=key, spec=dataset.spec, windows=windows)

    def file(self, recipe: Recipe, fold: Fold) -> Location:
        return self.cache / "folds" / f"{checksum([self.key, recipe.model_dump(), fold])[:24]}.safetensors"

    def forecast(self, recipe: Recipe, fold: Fold, job: Job) -> Prediction:
        """Forecast a fold's validation windows at full effort, or recall that."""
        if (file := self.file(recipe, fold)).exists():
            return self.recall(recipe, fold)
        forecast = self.fit_and_forecast(recipe, fold, job, self.windows)
        file.write_bytes(pack(forecast._asdict()))
        return forecast

    def recall(self, recipe: Recipe, fold: Fold) -> Prediction:
        return Prediction(**unpack(self.file(recipe, fold).read_bytes()))

    def fit_and_forecast(self, recipe: Recipe, fold: Fold, job: Job, windows: Windows) -> Prediction:
        training, validation = windows[fold.training(windows)], windows[fold.validation(windows)]
        member = recipe.fit(training, self.spec, job)
        forecast = member.predict(validation)
        for plant, positions in validation.by_plant().items():
            if member.models(plant) and not all(np.isfinite(part[positions]).all() for part in forecast):
                raise FloatingPointError("it diverged: some forecasts are not finite")
        return forecast

    def probe(self, recipe: Recipe, job: Job) -> float:
        """Score the newest fold at the job's effort, which in a large fleet also means a share of the plants."""
        windows, fold = self.windows, self.folds[-1]
        if len(plants := np.unique(windows.plant[fold.validation(windows)])) > _PROBE_PLANTS:
            windows = windows[np.isin(windows.plant, plants[: job.scaled(len(plants), _PROBE_PLANTS)])]
        return self.score(self.fit_and_forecast(recipe, fold, job, windows), windows[fold.validation(windows)])

    def climbed(self, trial: Trial, forecast: Prediction) -> dict[str, Any]:
        """Return a trial's `losses` and `block_losses` with those of its next fold added, which `forecast` is of."""
        folds = len(trial.losses)
        windows = self.windows[self.folds[-folds].validation(self.windows)]
        mean = (trial.losses[-1] * (folds - 1) + self.score(forecast, windows)) / folds
        by_block = block_losses(windows, np.nan_to_num(self.loss.predictions(forecast)), self.loss).tolist()
        known = tuple(round(loss, 5) if np.isfinite(loss) else None for loss in by_block)
        return {"losses": (*trial.losses, mean), "block_losses": (*trial.block_losses, known)}

    def score(self, forecast: Prediction, windows: Windows) -> float:
        """Score a forecast of `windows`. For a plant that it does not cover, it counts as forecasting nothing."""
        scored = windows.scored()
        return self.loss(windows.truth()[scored], np.nan_to_num(self.loss.predictions(forecast)[scored]))
