"""Random forests and extra trees, read as quantile forests (Meinshausen 2006, JMLR 7)."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numba
import numpy as np
from pydantic import Field

from pvray.arrays import Floats, Ints
from pvray.models.contract import Job
from pvray.models.packing import pack_compressed, unpack
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf, Scope
from pvray.models.tabular.base import TabularModel, TabularSettings, TrainingRows
from pvray.models.tabular.trees.flat_trees import FlatTrees
from pvray.models.tabular.trees.tree_shap import shap_values

_BINS = 256
_TREES_AT_ONCE = 10
_ROWS_AT_ONCE = 20_000


class ForestSettings(TabularSettings):
    scope: Annotated[Scope, OneOf("fleet", "both")] = "fleet"
    trees: int = Field(100, ge=1)
    leaf_rows: Annotated[int, Between(2, 40, log=True), Field(ge=1)] = 3
    feature_share: Annotated[float, Between(0.1, 0.7), Field(gt=0, le=1)] = 0.35
    tree_rows: int = Field(12_000, ge=50)
    """Each tree draws at most this many rows, which bounds time and size whatever the history's length."""


class Forest(TabularModel[ForestSettings]):
    """Each leaf keeps the targets that fell into it, as one of 256 levels."""

    estimator: ClassVar[str]

    trees: FlatTrees
    edges: Floats
    """The bounds of the levels."""
    starts: Ints
    """[node + 1], where each leaf's targets begin in `targets`."""
    targets: Ints

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        from concurrent.futures import ThreadPoolExecutor

        from sklearn import tree

        settings, weight = self.settings, table.weights(2)

        def grow(seed: int) -> tuple[Any, Ints]:
            drawn = self.draw(np.random.default_rng([self.spec.seed, seed]), len(table.y))
            estimator = getattr(tree, self.estimator)(
                min_samples_leaf=settings.leaf_rows, max_features=settings.feature_share, random_state=seed
            )
            return estimator.fit(np.asfortranarray(table.x[drawn]), table.y[drawn], weight[drawn]), drawn

        count = job.scaled(settings.trees, least=_TREES_AT_ONCE)
        seeds = np.random.default_rng(self.spec.seed).integers(2**31, size=count).tolist()
        grown: list[tuple[Any, Ints]] = []
        with ThreadPoolExecutor(job.threads) as pool:
            for start in range(0, count, _TREES_AT_ONCE):
                grown += pool.map(grow, seeds[start : start + _TREES_AT_ONCE])
                job.progress(len(grown) / count)

        self.trees = FlatTrees.of(estimator for estimator, _ in grown)
        self.edges = np.quantile(table.y, np.linspace(0, 1, _BINS + 1)).astype(np.float32)
        level = np.clip(np.searchsorted(self.edges, table.y) - 1, 0, _BINS - 1).astype(np.uint8)
        leaves = np.concatenate(
            [tree.apply(table.x[drawn]) + root for (tree, drawn), root in zip(grown, self.trees.roots, strict=True)]
        )
        self.targets = np.concatenate([level[drawn] for _, drawn in grown])[np.argsort(leaves, kind="stable")]
        self.starts = np.cumsum(np.bincount(leaves + 1, minlength=len(self.trees.value) + 1), dtype=np.int32)

    def draw(self, random: np.random.Generator, count: int) -> Ints:
        """Choose the rows of one tree."""
        return np.sort(random.permutation(count)[: self.settings.tree_rows])

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        points, quantiles = [], []
        for start in range(0, len(x), _ROWS_AT_ONCE):
            leaves = self.trees.leaves(x[start : start + _ROWS_AT_ONCE])
            points.append(self.trees.value[leaves].mean(axis=0, dtype=np.float64))
            quantiles.append(_quantiles(leaves, self.starts, self.targets, self.edges, np.array(self.spec.levels)))
        return np.concatenate(points), np.concatenate(quantiles)

    def contributions(self, x: Floats) -> Floats:
        return shap_values(self.trees, x)

    def dump_rows(self) -> dict[str, bytes]:
        leaves = {"edges": self.edges, "starts": self.starts, "targets": self.targets}
        return {
            "trees.safetensors": pack_compressed(self.trees._asdict()),
            "leaves.safetensors": pack_compressed(leaves),
        }

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        self.trees = FlatTrees(**unpack(files["trees.safetensors"]))
        leaves = unpack(files["leaves.safetensors"])
        self.edges, self.starts, self.targets = leaves["edges"], leaves["starts"], leaves["targets"]

    def parameters(self) -> int:
        return len(self.trees.value)


@family("extra-trees", ForestSettings)
class ExtraTrees(Forest):
    """Extremely randomised trees, with quantiles from their leaves."""

    estimator = "ExtraTreeRegressor"


class RandomForestSettings(ForestSettings):
    trees: int = Field(60, ge=1)
    feature_share: Annotated[float, Between(0.05, 0.4), Field(gt=0, le=1)] = 0.12
    tree_rows: int = Field(6000, ge=50)


@family("random-forest", RandomForestSettings)
class RandomForest(Forest):
    """Trees on bootstrap samples, with quantiles from their leaves."""

    estimator = "DecisionTreeRegressor"

    def draw(self, random: np.random.Generator, count: int) -> Ints:
        return np.sort(random.integers(count, size=min(count, self.settings.tree_rows)))


@numba.njit(cache=True, nogil=True)
def _quantiles(leaves: Ints, starts: Ints, targets: Ints, edges: Floats, levels: Floats) -> Floats:
    trees, count = leaves.shape
    quantiles = np.empty((count, len(levels)), np.float32)
    for row in range(count):
        mass = np.zeros(len(edges) - 1)
        for leaf in leaves[:, row]:
            share = 1 / (trees * (starts[leaf + 1] - starts[leaf]))
            for target in targets[starts[leaf] : starts[leaf + 1]]:
                mass[target] += share
        bin_, below = 0, 0.0
        for at, level in enumerate(levels):
            while below + mass[bin_] < level:
                below += mass[bin_]
                bin_ += 1
            quantiles[row, at] = edges[bin_] + (edges[bin_ + 1] - edges[bin_]) * (level - below) / mass[bin_]
    return quantiles
