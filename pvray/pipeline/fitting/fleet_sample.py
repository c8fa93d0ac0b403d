"""The windows from which a pooled model learns a large fleet: a few random days of every plant.

A worker gets a fixed number of targets, so the more plants there are, the fewer days each gives.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pvray.features.compaction import compacted
from pvray.features.rows import rows
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.transforms import attach_transforms

TARGETS_PER_WORKER = 600_000


@dataclass(frozen=True)
class PlantShare:
    """One plant's part of the sample. It is small enough to be sent to any worker."""

    dataset: Dataset
    """Narrowed to the plant."""
    position: int
    """Among the plants that teach."""
    until: int
    recipes: tuple[Recipe, ...]
    workers: int
    windows_per_worker: float

    @classmethod
    def of_all(cls, dataset: Dataset, until: int, recipes: Sequence[Recipe], workers: int) -> list["PlantShare"]:
        windows_each = TARGETS_PER_WORKER / dataset.spec.layout.steps / len(dataset.teachers)
        return [
            cls(dataset.only(plant), position, until, tuple(recipes), workers, windows_each)
            for position, plant in enumerate(dataset.teachers)
        ]

    def pieces(self) -> list[Windows]:
        """Return the plant's windows for each worker, with their features."""
        dataset, (plant,) = self.dataset, self.dataset.plants
        random = np.random.default_rng([dataset.spec.seed, self.position])
        windows = dataset.training_of(plant, self.until, random)

        # Whole days, since the windows of a day share most of their past.
        solar_time = windows.issued_at + round(240 * dataset.plants[plant].site.longitude)
        days, day = np.unique(solar_time // DAY, return_inverse=True)
        windows_a_day = max(len(windows), 1) / max(len(days), 1)
        wanted = int(self.workers * self.windows_per_worker / windows_a_day + random.random())
        turn = random.permutation(len(days))[day]

        pieces = [windows[(turn < wanted) & (turn % self.workers == worker)] for worker in range(self.workers)]
        for piece in pieces:
            rows(piece)
            attach_transforms(piece, self.recipes, dataset.spec, dataset.folder.cache)
        lookback = max(getattr(get_family(r.family).configure(r.settings), "lookback", 0) for r in self.recipes)
        return [compacted(piece, lookback) for piece in pieces]


def joined(pieces: Iterable[Windows]) -> Windows:
    """Put a worker's pieces together, in an order that does not depend on which came first."""
    in_order = sorted(pieces, key=lambda piece: (piece.sites[0].id, piece.issued_at[:1].tolist()))
    return Windows.join([piece for piece in in_order if len(piece)] or in_order[:1])
