"""How the workers that fit one network find each other."""

import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray.train.torch import TorchConfig, TorchTrainer
from ray.train.torch.config import _setup_torch_process_group, _TorchBackend

from pvray.cluster.resources import device


def torch_trainer(
    work: Callable[[dict[str, Any]], None], gpus: bool, on_loopback: bool, **options: Any
) -> TorchTrainer:
    """`options` are those of any Ray Train trainer."""
    backend = "nccl" if gpus and ray.get(ray.remote(num_gpus=1, num_cpus=0)(device).remote()) != "cpu" else "gloo"
    meeting = f"file://{tempfile.gettempdir()}/pvray-meeting-"  # torch removes the file when the group ends
    config = _LoopbackConfig(backend, meeting) if on_loopback else TorchConfig(backend)
    return TorchTrainer(work, torch_config=config, **options)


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
