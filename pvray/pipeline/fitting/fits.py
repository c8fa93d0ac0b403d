"""The units of work of the training stage. Each leaves a file, by which a second run knows that it is done."""

import logging
import time
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from pvray.bundle.manifest import StoredModel
from pvray.evaluation.folds import Fold
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Spec
from pvray.models.member import Part, Recipe
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.fleet_sample import PlantShare, joined
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.storage import Location

logger = logging.getLogger(__name__)


class DataLoader:
    """A worker's access to the data. It keeps the last windows that it loaded, as fits come grouped by them."""

    def __init__(self, dataset: Dataset, validation: Validation) -> None:
        self.dataset, self.validation = dataset, validation
        self._loaded: dict[tuple[Part, int], Windows] = {}

    def windows(self, recipe: Recipe, part: Part, until: int) -> Windows:
        dataset = self.dataset
        if (part, until) == (None, dataset.test_from):
            windows = self.validation.windows
        elif (part, until) in self._loaded:
            windows = self._loaded[part, until]
        else:
            windows = dataset.training(dataset.sample if part is None else [part], until)
            rows(windows)
            self._loaded = {(part, until): windows}
        attach_transforms(windows, [recipe], dataset.spec, dataset.folder.cache)
        return windows


@dataclass(frozen=True)
class FoldFit:
    """A member's forecasts of one fold."""

    recipe: Recipe
    fold: Fold
    file: Location

    def run(self, loader: DataLoader, job: Job) -> None:
        loader.windows(self.recipe, None, loader.dataset.test_from)
        loader.validation.forecast(self.recipe, self.fold, job)


@dataclass(frozen=True)
class PartFit:
    """One model of a member, fitted on all that was measured by `until`."""

    recipe: Recipe
    part: Part
    until: int
    file: Location
    streamed: bool
    """Whether it learns from a sample of more plants' windows than a worker could hold."""
    left_out: tuple[str, ...] = ()
    """Plants that it must not see, since it is to be tried on them."""
    without_neighbours: bool = False
    """For the twin of a pooled model, which answers where they are all silent."""

    @classmethod
    def all_of(cls, recipe: Recipe, dataset: Dataset, until: int) -> list["PartFit"]:
        fits = []
        for part in recipe.parts([name for name, plant in dataset.plants.items() if plant.first < until]):
            # A specialist learns from the sample's windows, which hold the week that a trouble is laid on.
            learns_from_all = part is None and recipe.learns_from_examples and not recipe.specialty
            streamed = learns_from_all and dataset.teachers != dataset.sample
            pooled = dataset.teachers if streamed else dataset.sample
            key = dataset.key(pooled if part is None else [part], recipe.model_dump(), part, until, streamed)
            fits.append(cls(recipe, part, until, dataset.folder.cache / "models" / f"{key}.json", streamed))
            if learns_from_all and dataset.spec.layout.neighbours:
                file = dataset.folder.cache / "models" / f"{key}-without-neighbours.json"
                fits.append(replace(fits[-1], file=file, without_neighbours=True))
        return fits

    def run(self, loader: DataLoader, job: Job) -> None:
        if self.streamed:
            shares = PlantShare.of_all(loader.dataset, self.until, [self.recipe], workers=1)
            windows = joined(piece for share in shares for piece in share.pieces())
        elif self.left_out:
            windows = loader.windows(self.recipe, None, loader.dataset.test_from)
            windows = windows[~windows.is_of(self.left_out) & (windows.complete_at() <= self.until)]
        else:
            windows = loader.windows(self.recipe, self.part, self.until)
        started = time.monotonic()
        windows, spec = self.inputs(windows, loader.dataset.spec)
        self.keep(self.recipe.fit_part(windows, self.part, spec, job), loader.dataset, started)

    def inputs(self, windows: Windows, spec: Spec) -> tuple[Windows, Spec]:
        """Narrow the run's windows and demands to what this model reads."""
        return (windows.without_neighbours(), spec.without_neighbours()) if self.without_neighbours else (windows, spec)

    def keep(self, model: Model[Any] | None, dataset: Dataset, started: float, replicas: int = 1) -> None:
        if model is None:
            return self.file.write_json(None)
        seconds = round(time.monotonic() - started, 2)
        stored = StoredModel(
            files=dataset.folder.blobs.put(model.dump()),
            parameters=model.parameters(),
            fit_seconds=seconds,
            replicas=replicas,
        )
        return self.file.write_json(stored.model_dump())

    def result(self) -> StoredModel | None:
        """Return the stored model, or None if there was too little to learn from."""
        content = self.file.read_json()
        return content and StoredModel.model_validate(content)


Fit = FoldFit | PartFit


def attempt(fit: Fit, loader: DataLoader, job: Job) -> str | None:
    """Do a fit, and say why if it fails."""
    try:
        with threadpool_limits(job.threads):
            fit.run(loader, job)
    except Exception as failure:
        logger.exception("Fitting %s failed", fit.recipe.name)
        return f"{type(failure).__name__}: {' '.join(str(failure).split())[:300]}"
    return None


def fits_done(progress: Progress, done: int, count: int) -> None:
    progress.advance(done / count, f"{done} of {count} fits")
