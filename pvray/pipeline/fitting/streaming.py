"""Pooled fits whose windows Ray Data prepares plant by plant, and streams in shards to Ray Train's workers.

A network's workers share their gradients, and LightGBM's their histograms. Any other family gets one worker.
"""

import hashlib
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, NamedTuple

import ray
import ray.train
import ray.train.collective
from ray import cloudpickle
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer
from threadpoolctl import threadpool_limits

from pvray.bundle.manifest import checksum
from pvray.cluster.parallel_map import dataset_of
from pvray.cluster.resources import device, granted, total
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Spec
from pvray.models.registry import get_family
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.fits import PartFit
from pvray.pipeline.fitting.fleet_sample import PlantShare, joined
from pvray.pipeline.fitting.workers import fit_watched, run_config

_STATE = "state.safetensors"


class Team(NamedTuple):
    """The workers of one Ray Train run."""

    workers: int
    library: Literal["torch", "lightgbm", ""]
    """Through which they learn together."""
    cpus: int
    gpus: float

    @classmethod
    def of(cls, fit: PartFit, replicas: int) -> "Team":
        family = fit.recipe.family
        if replicas > 1 and get_family(family).model.data_parallel:
            return cls(replicas, "torch", 1, float(total("GPU") >= replicas))
        # LightGBM's workers listen on every interface, which nothing in the embedded cluster may do.
        if replicas > 1 and family == "lightgbm" and fit.streamed and not _on_loopback():
            return cls(replicas, "lightgbm", 1, 0)
        needs = granted(family)
        return cls(1, "", needs.cpus, needs.gpus)


def fit_streamed(fits: Sequence[PartFit], dataset: Dataset, replicas: int, watch: Callable[[], None]) -> None:
    """Do these pooled fits. A network's run that was cut short goes on from its checkpoint."""
    planned = sorted(((Team.of(fit, replicas), fit) for fit in fits), key=lambda each: (each[1].until, each[0]))
    for (until, workers), group in groupby(planned, key=lambda each: (each[1].until, each[0].workers)):
        alike = list(group)
        # Ray Data finishes first, since Train's workers may take every CPU.
        pieces = _pieces(PlantShare.of_all(dataset, until, [fit.recipe for _, fit in alike], workers)).materialize()
        for team, own in groupby(alike, key=lambda each: each[0]):
            due = [fit for _, fit in own]
            # LightGBM cannot listen on a port again so soon, and each run gets new ones.
            for batch in [[fit] for fit in due] if team.library == "lightgbm" else [due]:
                fit_watched(_trainer(team, batch, dataset, pieces), watch)


def _pieces(shares: Sequence[PlantShare]) -> ray.data.Dataset:
    """Every plant gives as many rows as there are workers, so that the shards are equal and no row is dropped."""

    def prepare(row: dict[str, Any]) -> list[dict[str, bytes]]:
        with threadpool_limits(1):
            return [{"windows": cloudpickle.dumps(piece)} for piece in cloudpickle.loads(row["item"]).pieces()]

    return dataset_of(shares).flat_map(prepare)


def _trainer(team: Team, fits: list[PartFit], dataset: Dataset, pieces: ray.data.Dataset) -> DataParallelTrainer:
    without_plants = replace(dataset, plants={}, sample=(), teachers=(), nearby={})
    resources = {"CPU": team.cpus} | ({"GPU": team.gpus} if team.gpus else {})
    options: dict[str, Any] = {
        "train_loop_config": {"fits": ray.put(fits), "dataset": without_plants, "team": team},
        "scaling_config": ray.train.ScalingConfig(
            num_workers=team.workers, use_gpu=bool(team.gpus), resources_per_worker=resources
        ),
        "run_config": run_config(dataset.folder.cache, f"pooled-{checksum([fit.file.name for fit in fits])[:12]}"),
        "datasets": {"pieces": pieces},
    }
    if team.library == "torch":
        from pvray.pipeline.fitting.torch_group import torch_trainer  # torch is slow to import

        return torch_trainer(_work, bool(team.gpus), _on_loopback(), **options)
    if team.library == "lightgbm":
        from ray.train.lightgbm import LightGBMTrainer

        return LightGBMTrainer(_work, **options)
    return DataParallelTrainer(_work, **options)


def _on_loopback() -> bool:
    return {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}


def _work(config: dict[str, Any]) -> None:
    dataset, team = config["dataset"], config["team"]
    shard = ray.train.get_dataset_shard("pieces").iter_batches(batch_size=None)
    windows = joined(cloudpickle.loads(piece) for batch in shard for piece in batch["windows"])
    for fit in ray.get(config["fits"]):
        if ray.train.collective.broadcast_from_rank_zero(fit.file.exists()):
            continue
        started = time.monotonic()
        with threadpool_limits(team.cpus):
            own, spec = fit.inputs(windows, dataset.spec)
            model = _fit(fit, own, spec, team)
        if ray.train.get_context().get_world_rank() == 0:
            fit.keep(model, dataset, started, team.workers)


def _fit(fit: PartFit, windows: Windows, spec: Spec, team: Team) -> Model[Any] | None:
    job = Job(threads=team.cpus, device=device(), replicas=team.workers)
    if team.workers == 1:
        return fit.recipe.fit_part(windows, None, spec, job)

    model, own = fit.recipe.build(spec), fit.recipe.training_set(windows, None, spec.seed)
    if team.library == "lightgbm":
        from ray.train.lightgbm import get_network_params

        leaders = ray.train.collective.broadcast_from_rank_zero
        model.fit(own, replace(job, network=get_network_params(), from_leader=leaders))
    else:
        model.fit(own, _with_checkpoints(job, f"{fit.file.name}.{_STATE}"))
        _check_equal(model, fit.recipe.family, team.workers)
    return model


def _with_checkpoints(job: Job, name: str) -> Job:
    leader = ray.train.get_context().get_world_rank() == 0

    def checkpoint(content: bytes) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(content)
            ray.train.report({}, ray.train.Checkpoint.from_directory(folder) if leader else None)

    resume = None
    if earlier := ray.train.get_checkpoint():
        with earlier.as_directory() as folder:
            resume = Path(folder, name).read_bytes() if Path(folder, name).exists() else None
    return replace(job, checkpoint=checkpoint, resume=resume)


def _check_equal(model: Model[Any], family: str, replicas: int) -> None:
    import torch.distributed

    digests = [""] * replicas
    torch.distributed.all_gather_object(digests, hashlib.sha256(b"".join(model.dump().values())).hexdigest())
    if len(set(digests)) > 1:
        raise RuntimeError(f"the replicas of {family} ended with different weights")
