"""The processes that fit one network together."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, distributed, nn

from pvray.models.contract import Job


@dataclass(frozen=True)
class Replicas:
    """Every method is called by all replicas together, and does nothing for one that is alone."""

    count: int
    rank: int
    device: torch.device

    @classmethod
    def of(cls, job: Job) -> "Replicas":
        return cls(job.replicas, distributed.get_rank() if job.replicas > 1 else 0, torch.device(job.device))

    def gather(self, values: Tensor) -> Tensor:
        """[replica, ...], each one's `values`."""
        if self.count == 1:
            return values[None]
        sent = values.contiguous().to(self.device)
        received = [torch.empty_like(sent) for _ in range(self.count)]
        distributed.all_gather(received, sent)
        return torch.stack(received).to(values.device)

    def total(self, count: int) -> int:
        return int(self.gather(torch.tensor([count])).sum())

    def share_gradients(self, module: nn.Module) -> nn.Module:
        if self.count == 1:
            return module
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`broadcast_buffers`")  # older versions of torch lack its successor
            # A static graph may leave weights unused, as some stock architectures do.
            return nn.parallel.DistributedDataParallel(module, static_graph=True, broadcast_buffers=False)

    def equalise(self, module: nn.Module) -> None:
        """Give all the first replica's state, since running statistics follow each one's own shard."""
        if self.count > 1:
            for tensor in module.state_dict().values():
                tensor.copy_(self.gather(tensor)[0])
