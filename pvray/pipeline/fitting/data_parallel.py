"""Fitting pooled networks data-parallel: Ray Train workers, each on a Ray Data shard of the windows."""

import hashlib
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ray
import ray.train
import ray.train.collective
from ray.train.torch import TorchConfig, TorchTrainer
from ray.train.torch.config import _setup_torch_process_group, _TorchBackend
from threadpoolctl import threadpool_limits

from pvray.bundle.manifest import checksum
from pvray.cluster.resources import device, total
from pvray.models.contract import Job
from pvray.pipeline.fitting.fits import DataLoader, PartFit
from pvray.pipeline.fitting.workers import fit_watched, run_config

_STATE = "state.safetensors"


def fit_data_parallel(fits: Sequence[PartFit], loader: DataLoader, replicas: int, watch: Callable[[], None]) -> None:
    """Fit these networks one after another in one run. A run that was cut short goes on from its checkpoint."""
    counts = [len(fit.recipe.training_set(loader.windows(fit.recipe, None, fit.until), None)) for fit in fits]
    gpus = total("GPU") >= replicas
    backend = "nccl" if gpus and ray.get(ray.remote(num_gpus=1, num_cpus=0)(device).remote()) != "cpu" else "gloo"
    with tempfile.TemporaryDirectory() as folder:
        on_loopback = {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
        trainer = TorchTrainer(
            _replica,
            train_loop_config={"fits": ray.put(list(fits)), "loader": ray.put(loader)},
            torch_config=_LoopbackConfig(backend, f"file://{folder}/") if on_loopback else TorchConfig(backend),
            scaling_config=ray.train.ScalingConfig(num_workers=replicas, use_gpu=gpus, resources_per_worker={"CPU": 1}),
            run_config=run_config(loader.dataset.folder.cache, f"pooled-{checksum([f.file.name for f in fits])[:12]}"),
            datasets={fit.file.name: _shuffled(count, replicas) for fit, count in zip(fits, counts, strict=True)},
        )
        fit_watched(trainer, watch)


def _shuffled(count: int, replicas: int) -> ray.data.Dataset:
    """Positions of windows, in blocks that each span all plants and seasons. The arrays stay in the object store."""
    return ray.data.from_numpy(np.array_split(np.random.default_rng(0).permutation(count), replicas))


def _replica(config: dict[str, Any]) -> None:
    loader: DataLoader = ray.get(config["loader"])
    for fit in ray.get(config["fits"]):
        if not ray.train.collective.broadcast_from_rank_zero(fit.file.exists()):
            _fit_together(fit, loader)


def _fit_together(fit: PartFit, loader: DataLoader) -> None:
    import torch.distributed

    context, started = ray.train.get_context(), time.monotonic()
    leader, replicas = context.get_world_rank() == 0, context.get_world_size()
    shard = ray.train.get_dataset_shard(fit.file.name).iter_batches(batch_size=None)
    positions = np.sort(np.concatenate([batch["data"] for batch in shard]))
    windows = fit.recipe.training_set(loader.windows(fit.recipe, None, fit.until), None)[positions]
    state = f"{fit.file.name}.{_STATE}"

    def checkpoint(content: bytes) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, state).write_bytes(content)
            ray.train.report({}, ray.train.Checkpoint.from_directory(folder) if leader else None)

    resume = None
    if earlier := ray.train.get_checkpoint():
        with earlier.as_directory() as folder:
            resume = Path(folder, state).read_bytes() if Path(folder, state).exists() else None

    model = fit.recipe.build(loader.dataset.spec)
    with threadpool_limits(1):
        model.fit(windows, Job(device=device(), replicas=replicas, checkpoint=checkpoint, resume=resume))
    digests = [""] * replicas
    torch.distributed.all_gather_object(digests, hashlib.sha256(b"".join(model.dump().values())).hexdigest())
    if len(set(digests)) > 1:
        raise RuntimeError(f"the replicas of {fit.recipe.family} ended with different weights")
    if leader:
        fit.keep(model, loader.dataset, started, replicas)


class _LoopbackBackend(_TorchBackend):
    """Meet through a file, since torch's TCP store would listen on every interface."""

    def on_start(self, worker_group: Any, backend_config: TorchConfig) -> None:
        meeting, size = backend_config.init_method + uuid.uuid4().hex, len(worker_group)
        joins = [
            worker_group.execute_single_async(
                rank, _setup_torch_process_group, backend_config.backend, rank, size, meeting
            )
            for rank in range(size)
        ]
        ray.get(joins)


@dataclass
class _LoopbackConfig(TorchConfig):
    @property
    def backend_cls(self) -> type[_TorchBackend]:
        return _LoopbackBackend
