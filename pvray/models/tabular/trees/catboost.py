"""CatBoost: one booster for the mean and one for each anchor quantile."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import catboost
import numpy as np
import orjson
from pydantic import Field

from pvray.arrays import Floats
from pvray.models.contract import Job, Needs
from pvray.models.levels import at_levels
from pvray.models.registry import family
from pvray.models.settings import Between
from pvray.models.tabular.base import TabularModel, TrainingRows
from pvray.models.tabular.trees.boosting import BoostingSettings, anchor_levels
from pvray.models.tabular.trees.leaf_masks import LeafMasks, Split, Tree, leaf_masks

_QUANTILE_STRIDE = 3  # quantile boosters take a third of the rounds at three times the rate


class CatBoostSettings(BoostingSettings):
    learning_rate: Annotated[float, Between(0.02, 0.15, log=True), Field(gt=0, le=1)] = 0.05
    depth: Annotated[int, Between(4, 8), Field(ge=1, le=16)] = 6
    l2: Annotated[float, Between(1, 100, log=True), Field(ge=0)] = 30


@family("catboost", CatBoostSettings)
class CatBoost(TabularModel[CatBoostSettings]):
    """Gradient-boosted symmetric trees."""

    needs = Needs(gpus=0.25)
    takes_gaps = True
    boosters: list[catboost.CatBoost]
    masks: LeafMasks | None

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        settings, on_cpu = self.settings, job.device == "cpu"
        shared = {
            "depth": settings.depth,
            "l2_leaf_reg": settings.l2,
            "boosting_type": "Plain",  # a GPU would take Ordered, and with it no exact leaves for quantiles
            "bootstrap_type": "Bernoulli",
            "subsample": settings.row_share,
            "border_count": 32,
            "random_seed": self.spec.seed,
            "thread_count": job.threads,
            "allow_const_label": True,
            "allow_writing_files": False,
            "logging_level": "Silent",
        }
        # On a GPU, CatBoost can neither sample features nor call back, and would take nearly all the memory.
        gpu = {"task_type": "GPU", "devices": job.device.partition(":")[2] or "0", "gpu_ram_part": self.needs.gpus}
        shared |= {"rsm": settings.feature_share} if on_cpu else gpu
        goals = ["RMSE", *(f"Quantile:alpha={level}" for level in anchor_levels(self.spec.levels))]
        self.boosters = []
        for at, goal in enumerate(goals):
            rounds = job.scaled(-(-settings.rounds // (_QUANTILE_STRIDE if at else 1)), least=10)
            rate = min(settings.learning_rate * settings.rounds / rounds, 0.5)
            booster = catboost.CatBoost(shared | {"loss_function": goal, "iterations": rounds, "learning_rate": rate})
            relay = _Relay(job.part(at / len(goals), (at + 1) / len(goals)), rounds)
            data = catboost.Pool(table.x, table.y, weight=table.weights(1 if at else 2), thread_count=job.threads)
            self.boosters.append(booster.fit(data, callbacks=[relay] if on_cpu else None))
            relay.finish()
        self._mask_leaves()

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        if self.masks:
            point, *anchors = self.masks.predict(x)
        else:
            data = catboost.Pool(np.asfortranarray(x), thread_count=1)  # it starts threads to read a table by rows
            point, *anchors = (booster.predict(data, thread_count=1) for booster in self.boosters)
        return point, at_levels(np.sort(np.stack(anchors, axis=-1)), anchor_levels(self.spec.levels), self.spec.levels)

    def contributions(self, x: Floats) -> Floats:
        data = catboost.Pool(x, thread_count=1)
        return self.boosters[0].get_feature_importance(data, type="ShapValues", thread_count=1)[:, :-1]

    def dump_rows(self) -> dict[str, bytes]:
        with TemporaryDirectory() as folder:
            for at, booster in enumerate(self.boosters):
                booster.save_model(f"{folder}/booster-{at}.cbm")
            return {file.name: file.read_bytes() for file in sorted(Path(folder).iterdir())}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        count = 1 + len(anchor_levels(self.spec.levels))
        self.boosters = [catboost.CatBoost().load_model(blob=files[f"booster-{at}.cbm"]) for at in range(count)]
        self._mask_leaves()

    def parameters(self) -> int:
        return sum(int((2 * booster.get_tree_leaf_counts() - 1).sum()) for booster in self.boosters)

    def _mask_leaves(self) -> None:
        self.masks = leaf_masks(map(_trees, self.boosters), 2**self.settings.depth, self.settings.scope)


def _trees(booster: catboost.CatBoost) -> Iterator[Tree]:
    """Read the model's JSON. A tree's nth split sets the nth bit of the leaf's number, and a gap goes left."""
    with TemporaryDirectory() as folder:
        booster.save_model(path := f"{folder}/booster.json", format="json")
        model = orjson.loads(Path(path).read_bytes())
    scale, (bias,) = model["scale_and_bias"]
    for tree in model["oblivious_trees"]:
        splits = tree["splits"] or []
        yield Tree(
            [
                Split(split["float_feature_index"], float(np.float32(split["border"])), False, *_sides(len(splits), at))
                for at, split in enumerate(splits)
            ],
            [scale * value for value in tree["leaf_values"]],
        )
    yield Tree([], [bias])


@cache
def _sides(depth: int, split: int) -> tuple[int, int]:
    left, right = (sum(1 << leaf for leaf in range(2**depth) if leaf >> split & 1 == side) for side in (0, 1))
    return left, right


class _Relay:
    """Report progress, and carry what that raises past CatBoost, which would turn it into an error of its own."""

    def __init__(self, job: Job, rounds: int) -> None:
        self.job, self.rounds = job, rounds
        self.raised: BaseException | None = None

    def after_iteration(self, info: Any) -> bool:
        try:
            self.job.progress(info.iteration / self.rounds)
        except BaseException as error:  # noqa: BLE001 - raised again by `finish`
            self.raised = error
        return self.raised is None

    def finish(self) -> None:
        if self.raised:
            raise self.raised
        self.job.progress(1)
