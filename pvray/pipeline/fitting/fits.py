"""The units of work of the training stage. Each leaves a file, by which a second run knows that it is done."""

import time
from dataclasses import dataclass
from typing import Any

from pvray.bundle.manifest import StoredModel
from pvray.evaluation.folds import Fold
from pvray.features.rows import rows
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model
from pvray.models.member import Part, Recipe
from pvray.pipeline.dataset import Corpus
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation
from pvray.storage import Location


class Workbench:
    """A worker's access to the data. It keeps the last windows that it loaded, as fits come grouped by them."""

    def __init__(self, corpus: Corpus, validation: Validation) -> None:
        self.corpus, self.validation = corpus, validation
        self._loaded: dict[tuple[Part, int], Windows] = {}

    def windows(self, recipe: Recipe, part: Part, until: int) -> Windows:
        corpus = self.corpus
        if (part, until) == (None, corpus.test_from):
            windows = self.validation.windows
        elif (part, until) in self._loaded:
            windows = self._loaded[part, until]
        else:
            windows = corpus.training(corpus.sample if part is None else [part], until)
            rows(windows)
            self._loaded = {(part, until): windows}
        attach_transforms(windows, [recipe], corpus.spec, corpus.folder.cache)
        return windows


@dataclass(frozen=True)
class FoldFit:
    """A member's forecasts of one fold."""

    recipe: Recipe
    fold: Fold
    file: Location

    def run(self, bench: Workbench, job: Job) -> None:
        bench.windows(self.recipe, None, bench.corpus.test_from)
        bench.validation.forecast(self.recipe, self.fold, job)


@dataclass(frozen=True)
class PartFit:
    """One model of a member, fitted on all that was measured by `until`."""

    recipe: Recipe
    part: Part
    until: int
    file: Location

    @classmethod
    def all_of(cls, recipe: Recipe, corpus: Corpus, until: int) -> list["PartFit"]:
        fits = []
        for part in recipe.parts([name for name, plant in corpus.plants.items() if plant.first < until]):
            key = corpus.key(corpus.sample if part is None else [part], recipe.model_dump(), part, until)
            fits.append(cls(recipe, part, until, corpus.folder.cache / "models" / f"{key}.json"))
        return fits

    def run(self, bench: Workbench, job: Job) -> None:
        windows, started = bench.windows(self.recipe, self.part, self.until), time.monotonic()
        self.keep(self.recipe.fit_part(windows, self.part, bench.corpus.spec, job), bench.corpus, started)

    def keep(self, model: Model[Any] | None, corpus: Corpus, started: float, replicas: int = 1) -> None:
        if model is None:
            return self.file.write_json(None)
        seconds = round(time.monotonic() - started, 2)
        stored = StoredModel(
            files=corpus.folder.blobs.put(model.dump()),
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
