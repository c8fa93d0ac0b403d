"""LightGBM: one booster for the mean and one for each anchor quantile."""

from collections.abc import Mapping
from typing import Annotated, Any

import lightgbm
import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.models.contract import Job
from pvray.models.levels import at_levels
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf
from pvray.models.tabular.base import TabularModel, TrainingRows
from pvray.models.tabular.trees.boosting import BoostingSettings, anchor_levels

_QUANTILE_STRIDE = 3  # quantile boosters take a third of the rounds at three times the rate


class LightGbmSettings(BoostingSettings):
    leaves: Annotated[int, Between(7, 63, log=True), Field(ge=2)] = 24
    leaf_rows: Annotated[int, Between(20, 400, log=True), Field(ge=1)] = 100
    random_splits: Annotated[bool, OneOf(True, False)] = True
    """Draw each split's threshold at random, as extra trees do."""


@family("lightgbm", LightGbmSettings)
class LightGbm(TabularModel[LightGbmSettings]):
    """Gradient-boosted trees, grown leaf by leaf."""

    takes_gaps = True
    boosters: list[lightgbm.Booster]

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        settings, anchors = self.settings, anchor_levels(self.spec.levels)
        shared = {
            "num_leaves": settings.leaves,
            "min_data_in_leaf": min(settings.leaf_rows, len(table.y) // 20 + 1),
            "feature_fraction": settings.feature_share,
            "bagging_fraction": settings.row_share,
            "bagging_freq": 1,
            "extra_trees": settings.random_splits,
            "max_bin": 63,
            "seed": self.spec.seed,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": job.threads,
            "verbosity": -1,
        }
        data = lightgbm.Dataset(table.x, table.y, params=shared)
        goals: list[dict[str, Any]] = [{"objective": "l2"}, *({"objective": "quantile", "alpha": a} for a in anchors)]
        self.boosters = []
        for at, goal in enumerate(goals):
            rounds = job.scaled(-(-settings.rounds // (_QUANTILE_STRIDE if at else 1)), least=10)
            rate = min(settings.learning_rate * settings.rounds / rounds, 0.5)
            booster = lightgbm.Booster(
                shared | goal | {"learning_rate": rate}, data.set_weight(table.weights(1 if at else 2))
            )
            for done in range(rounds):
                booster.update()
                job.progress((at + (done + 1) / rounds) / len(goals))
            self.boosters.append(lightgbm.Booster(model_str=booster.model_to_string()))

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        point, *anchors = (np.asarray(booster.predict(x, num_threads=1)) for booster in self.boosters)
        return point, at_levels(np.sort(np.stack(anchors, axis=-1)), anchor_levels(self.spec.levels), self.spec.levels)

    def contributions(self, x: Floats) -> Floats:
        return np.asarray(self.boosters[0].predict(x, pred_contrib=True, num_threads=1))[:, :-1]

    def dump_rows(self) -> dict[str, bytes]:
        return {f"booster-{at}.txt": booster.model_to_string().encode() for at, booster in enumerate(self.boosters)}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        count = 1 + len(anchor_levels(self.spec.levels))
        self.boosters = [lightgbm.Booster(model_str=files[f"booster-{at}.txt"].decode()) for at in range(count)]

    def parameters(self) -> int:
        return sum(2 * tree["num_leaves"] - 1 for b in self.boosters for tree in b.dump_model()["tree_info"])
