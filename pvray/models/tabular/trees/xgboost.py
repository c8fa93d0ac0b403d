"""XGBoost: one booster for the mean and one for all the anchor quantiles."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import xgboost
from pydantic import Field

from pvray.arrays import Floats
from pvray.models.contract import Job, Needs
from pvray.models.levels import at_levels
from pvray.models.registry import family
from pvray.models.settings import Between
from pvray.models.tabular.base import TabularModel, TrainingRows
from pvray.models.tabular.trees.boosting import BoostingSettings, anchor_levels

_QUANTILE_STRIDE = 4  # the quantiles take a quarter of the rounds at four times the rate
_FILES = ("mean.ubj", "quantiles.ubj")


class XgBoostSettings(BoostingSettings):
    depth: Annotated[int, Between(3, 8), Field(ge=1)] = 5
    leaf_rows: Annotated[int, Between(20, 400, log=True), Field(ge=1)] = 100


@family("xgboost", XgBoostSettings)
class XgBoost(TabularModel[XgBoostSettings]):
    """Gradient-boosted trees, grown level by level."""

    needs = Needs(gpus=0.25)
    takes_gaps = True
    boosters: list[xgboost.Booster]

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        settings = self.settings
        shared = {
            "max_depth": settings.depth,
            "min_child_weight": min(settings.leaf_rows, len(table.y) // 20 + 1),
            "colsample_bytree": settings.feature_share,
            "subsample": settings.row_share,
            "max_bin": 64,
            "seed": self.spec.seed,
            "nthread": job.threads,
            "device": job.device if xgboost.build_info()["USE_CUDA"] else "cpu",
        }
        goals: list[dict[str, Any]] = [
            {"objective": "reg:squarederror"},
            {"objective": "reg:quantileerror", "quantile_alpha": np.array(anchor_levels(self.spec.levels))},
        ]
        files = {}
        for at, goal in enumerate(goals):
            rounds = job.scaled(-(-settings.rounds // (_QUANTILE_STRIDE if at else 1)), least=10)
            rate = min(settings.learning_rate * settings.rounds / rounds, 0.5)
            data = xgboost.DMatrix(table.x, table.y, weight=table.weights(1 if at else 2), nthread=job.threads)
            booster = xgboost.Booster(shared | goal | {"eta": rate}, [data])
            for done in range(rounds):
                booster.update(data, done)
                job.progress((at + (done + 1) / rounds) / len(goals))
            files[_FILES[at]] = bytes(booster.save_raw())
        self.restore_rows(files)

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        point, anchors = (booster.inplace_predict(x) for booster in self.boosters)
        return point, at_levels(np.sort(anchors), anchor_levels(self.spec.levels), self.spec.levels)

    def contributions(self, x: Floats) -> Floats:
        return self.boosters[0].predict(xgboost.DMatrix(x, nthread=1), pred_contribs=True)[:, :-1]

    def dump_rows(self) -> dict[str, bytes]:
        return {name: bytes(booster.save_raw()) for name, booster in zip(_FILES, self.boosters, strict=True)}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        self.boosters = [xgboost.Booster({"nthread": 1}, model_file=bytearray(files[name])) for name in _FILES]

    def parameters(self) -> int:
        return sum(tree.count("\n") for booster in self.boosters for tree in booster.get_dump())
