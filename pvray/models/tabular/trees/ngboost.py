"""NGBoost (Duan et al., arXiv:1910.03225): boosting a normal distribution along its natural gradient."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from pvray.arrays import Floats
from pvray.models.contract import Job
from pvray.models.packing import pack, unpack
from pvray.models.registry import family
from pvray.models.settings import Between
from pvray.models.tabular.base import TabularModel, TrainingRows
from pvray.models.tabular.trees.boosting import BoostingSettings
from pvray.models.tabular.trees.flat_trees import FlatTrees
from pvray.models.tabular.trees.tree_shap import shap_values

_FILES = ("mean.safetensors", "log-deviation.safetensors")
_ROWS_AT_ONCE = 20_000
_JITTER = 1e-3  # keeps the deviation above 0 where the target is constant, as it is while an inverter clips


class NgBoostSettings(BoostingSettings):
    rounds: Annotated[int, Between(100, 600, log=True), Field(ge=1)] = 150
    row_share: Annotated[float, Between(0.1, 0.6), Field(gt=0, le=1)] = 0.25
    depth: Annotated[int, Between(3, 7), Field(ge=1)] = 5
    leaf_rows: Annotated[int, Between(20, 200, log=True), Field(ge=1)] = 50
    max_rows: int = Field(24_000, ge=100)


@family("ngboost", NgBoostSettings)
class NgBoost(TabularModel[NgBoostSettings]):
    """Boosted trees for the mean and the spread of a normal distribution."""

    ensembles: list[FlatTrees]
    """The mean and the log deviation, each the sum of its trees."""

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        from ngboost import NGBRegressor
        from sklearn.tree import DecisionTreeRegressor

        settings, rounds = self.settings, job.scaled(self.settings.rounds, least=10)
        booster = NGBRegressor(
            Base=DecisionTreeRegressor(
                max_depth=settings.depth,
                min_samples_leaf=min(settings.leaf_rows, len(table.y) // 40 + 1),
                max_features=settings.feature_share,
            ),
            n_estimators=rounds,
            learning_rate=min(settings.learning_rate * settings.rounds / rounds, 0.3),
            minibatch_frac=settings.row_share,
            random_state=self.spec.seed,
            verbose=False,
        )

        def report(*_: Any) -> float:
            job.progress(len(booster.base_models) / rounds)
            return 0.0

        y = table.y + np.random.default_rng(self.spec.seed).normal(0, _JITTER, len(table.y))
        booster.fit(table.x, y, sample_weight=table.weights(1), train_loss_monitor=report)
        self.ensembles = []
        for estimators, start in zip(zip(*booster.base_models, strict=True), booster.init_params, strict=True):
            trees = FlatTrees.of(estimators)
            sizes = np.diff(trees.roots, append=len(trees.value))
            value = start / len(sizes) - booster.learning_rate * np.repeat(booster.scalings, sizes) * trees.value
            self.ensembles.append(trees._replace(value=value))
        job.progress(1)

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        parts = np.array_split(x, len(x) // _ROWS_AT_ONCE + 1)
        mean, log_deviation = (
            np.concatenate([trees.value[trees.leaves(part)].sum(axis=0) for part in parts]) for trees in self.ensembles
        )
        return mean, mean[:, None] + np.exp(log_deviation)[:, None] * ndtri(self.spec.levels)

    def contributions(self, x: Floats) -> Floats:
        return shap_values(self.ensembles[0], x) * len(self.ensembles[0].roots)

    def dump_rows(self) -> dict[str, bytes]:
        return {name: pack(trees._asdict()) for name, trees in zip(_FILES, self.ensembles, strict=True)}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        self.ensembles = [FlatTrees(**unpack(files[name])) for name in _FILES]

    def parameters(self) -> int:
        return sum(len(trees.value) for trees in self.ensembles)
