"""Out-of-fold forecasts. The search makes most of them, and the router learns from the same ones."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pvray.bundle.manifest import checksum
from pvray.errors import UserError
from pvray.evaluation.folds import Fold, expanding_folds
from pvray.evaluation.trials import Trial
from pvray.experiment import Experiment
from pvray.features.columns import prefixed
from pvray.features.rows import rows
from pvray.features.troubles import trouble_sample
from pvray.features.windows import Windows
from pvray.models.contract import Job, Prediction, Spec
from pvray.models.member import MIN_TARGETS, Member, Recipe
from pvray.models.packing import pack_compressed, unpack
from pvray.models.specialties import trained_for
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.rounding import coarsened
from pvray.routing.evidence import block_losses
from pvray.routing.objective import Loss
from pvray.storage import Location

_TROUBLED = "troubled_"
_TIMINGS, _TIMING_SECONDS = 3, 0.5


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
    _troubled: dict[Fold, Windows] = field(default_factory=dict, init=False, repr=False)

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

    def held_out(self, fold: Fold) -> Windows:
        return self.windows[fold.validation(self.windows)]

    def file(self, recipe: Recipe, fold: Fold) -> Location:
        return self.cache / "folds" / f"{checksum([self.key, recipe.model_dump(), fold])[:24]}.safetensors"

    def forecast(self, recipe: Recipe, fold: Fold, job: Job) -> Prediction:
        """Forecast a fold's validation windows at full effort, or recall that."""
        if (file := self.file(recipe, fold)).exists():
            return self.recall(recipe, fold)
        member = recipe.fit(self.windows[fold.training(self.windows)], self.spec, job)
        windows = self.held_out(fold)
        forecast = coarsened(checked_forecast(member, windows))
        arrays = forecast._asdict() | {"milliseconds": np.array([timed_forecast(member, windows)])}
        if recipe.faces_troubles:
            arrays |= prefixed(_TROUBLED, coarsened(member.predict(self.troubled(fold)))._asdict())
        file.write_bytes(pack_compressed(arrays))
        return forecast

    def recall(self, recipe: Recipe, fold: Fold) -> Prediction:
        arrays = unpack(self.file(recipe, fold).read_bytes())
        return Prediction(*(arrays[name] for name in Prediction._fields))

    def troubled(self, fold: Fold) -> Windows:
        """Return some of a fold's validation windows again, with troubles laid on them."""
        if fold not in self._troubled:
            self._troubled[fold] = trouble_sample(self.held_out(fold), self.spec.seed)
            rows(self._troubled[fold])
        return self._troubled[fold]

    def recall_troubled(self, recipe: Recipe, fold: Fold) -> Prediction:
        """Return the forecasts of the fold's `troubled` windows, with NaN for those that the member is not made for."""
        if not recipe.faces_troubles:
            return Prediction.unknown(self.troubled(fold), self.spec)
        arrays, known = unpack(self.file(recipe, fold).read_bytes()), trained_for(recipe.specialty, self.troubled(fold))
        point, quantiles = (arrays[_TROUBLED + name] for name in Prediction._fields)
        return Prediction(np.where(known[:, None], point, np.nan), np.where(known[:, None, None], quantiles, np.nan))

    def milliseconds(self, recipe: Recipe, folds: list[Fold] | None = None) -> float:
        """Return the CPU time of one forecast by itself. The least of the folds' is the least disturbed."""
        times = (unpack(self.file(recipe, fold).read_bytes())["milliseconds"].item() for fold in folds or self.folds)
        return round(min(times), 2)

    def fit_and_forecast(self, recipe: Recipe, fold: Fold, job: Job, windows: Windows) -> Prediction:
        member = recipe.fit(windows[fold.training(windows)], self.spec, job)
        return checked_forecast(member, windows[fold.validation(windows)])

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


def checked_forecast(member: Member, windows: Windows) -> Prediction:
    forecast = member.predict(windows)
    for plant, positions in windows.by_plant().items():
        if member.models(plant) and not all(np.isfinite(part[positions]).all() for part in forecast):
            raise FloatingPointError("it diverged: some forecasts are not finite")
    return forecast


def timed_forecast(member: Member, windows: Windows) -> float:
    """Time a forecast with much daylight, in ms. As in a request, it has its rows but must work out any transform."""
    window, times = windows[windows.daytime().sum(axis=1).argmax(keepdims=True)], []
    for _ in range(_TIMINGS):
        request, started = replace(window, derived={"rows": rows(window)}), time.thread_time()
        member.predict(request)
        times.append(time.thread_time() - started)
        if sum(times) > _TIMING_SECONDS:
            break
    return 1000 * min(times)
