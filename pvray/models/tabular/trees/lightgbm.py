"""LightGBM: one booster for the mean and one for each anchor quantile."""

from collections.abc import Iterator, Mapping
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
from pvray.models.tabular.trees.leaf_masks import LeafMasks, Split, Tree, leaf_masks

_QUANTILE_STRIDE = 3  # quantile boosters take a third of the rounds at three times the rate
_DEFAULT_LEFT, _SAW_GAPS = 2, 8  # bits of a split's `decision_type`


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
    masks: LeafMasks | None

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        settings, anchors = self.settings, anchor_levels(self.spec.levels)
        shared = {
            "num_leaves": settings.leaves,
            "min_data_in_leaf": job.from_leader(min(settings.leaf_rows, len(table.y) // 20 + 1)),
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
        if job.network:
            shared |= {"tree_learner": "data", "pre_partition": True, "num_machines": job.replicas}
        data = lightgbm.Dataset(table.x, table.y, params=shared)
        goals: list[dict[str, Any]] = [{"objective": "l2"}, *({"objective": "quantile", "alpha": a} for a in anchors)]
        trained = []
        for at, goal in enumerate(goals):
            rounds = job.scaled(-(-settings.rounds // (_QUANTILE_STRIDE if at else 1)), least=10)
            rate = min(settings.learning_rate * settings.rounds / rounds, 0.5)
            # The first booster connects the replicas, and they stay so for as long as it lives.
            parameters = shared | goal | {"learning_rate": rate} | ({} if at else dict(job.network))
            booster = lightgbm.Booster(parameters, data.set_weight(table.weights(1 if at else 2)))
            for done in range(rounds):
                booster.update()
                job.progress((at + (done + 1) / rounds) / len(goals))
            trained.append(booster)
        self.boosters = [lightgbm.Booster(model_str=booster.model_to_string()) for booster in trained]
        self._mask_leaves()

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        if self.masks:
            point, *anchors = self.masks.predict(x)
        else:
            point, *anchors = (np.asarray(booster.predict(x, num_threads=1)) for booster in self.boosters)
        return point, at_levels(np.sort(np.stack(anchors, axis=-1)), anchor_levels(self.spec.levels), self.spec.levels)

    def contributions(self, x: Floats) -> Floats:
        return np.asarray(self.boosters[0].predict(x, pred_contrib=True, num_threads=1))[:, :-1]

    def dump_rows(self) -> dict[str, bytes]:
        return {f"booster-{at}.txt": booster.model_to_string().encode() for at, booster in enumerate(self.boosters)}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        count = 1 + len(anchor_levels(self.spec.levels))
        self.boosters = [lightgbm.Booster(model_str=files[f"booster-{at}.txt"].decode()) for at in range(count)]
        self._mask_leaves()

    def parameters(self) -> int:
        return sum(2 * tree["num_leaves"] - 1 for b in self.boosters for tree in b.dump_model()["tree_info"])

    def _mask_leaves(self) -> None:
        self.masks = leaf_masks(map(_trees, self.boosters), self.settings.leaves, self.settings.scope)


def _trees(booster: lightgbm.Booster) -> Iterator[Tree]:
    """Read the model's text. A child is a later split, or the complement of a leaf's number."""
    for text in booster.model_to_string().partition("end of trees")[0].split("\nTree=")[1:]:
        lines = dict(line.split("=") for line in text.splitlines() if "=" in line)
        columns = (lines[key].split() for key in ("split_feature", "threshold", "decision_type"))
        children = (map(int, lines[key].split()) for key in ("left_child", "right_child"))
        splits: dict[int, Split] = {}
        for at, (feature, threshold, kind, *sides) in reversed(list(enumerate(zip(*columns, *children, strict=True)))):
            # A split that never saw a gap takes one for zero.
            gap_goes_right = not int(kind) & _DEFAULT_LEFT if int(kind) & _SAW_GAPS else float(threshold) < 0
            left, right = (1 << ~side if side < 0 else splits[side].left | splits[side].right for side in sides)
            splits[at] = Split(int(feature), float(threshold), gap_goes_right, left, right)
        yield Tree(list(splits.values()), list(map(float, lines["leaf_value"].split())))
