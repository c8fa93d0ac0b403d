"""Bringing inputs and outputs to the size that networks learn best at."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pvray.models.neural.replicas import Replicas

_MOST_DEVIATIONS = 5.0
_SAMPLE = 100_000


class Scaler(nn.Module):
    """Standardise the last axis. A gap becomes 0, and so does a feature that never varied in training.

    Values are held to the range seen in training: a network extrapolates wildly, and the next season is new to it.
    """

    mean: Tensor
    gain: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        for name in ("mean", "gain", "low", "high"):
            self.register_buffer(name, torch.zeros(features))

    def learn(self, values: Tensor, replicas: Replicas) -> None:
        values = values.flatten(0, -2).double()
        sums = torch.stack([values.isfinite().sum(0), values.nansum(0), values.square().nansum(0)])
        count, total, squares = replicas.gather(sums).sum(0)
        low = replicas.gather(values.nan_to_num(torch.inf).amin(0)).amin(0)
        high = replicas.gather(values.nan_to_num(-torch.inf).amax(0)).amax(0)
        mean = total / count.clamp(min=1)
        deviation = (squares / count.clamp(min=1) - mean**2).clamp(min=1e-12).sqrt()
        varies = high > low
        self.mean.copy_(mean)
        self.gain.copy_(torch.where(varies, 1 / deviation, 0))
        self.low.copy_(torch.where(varies, torch.maximum(low, mean - _MOST_DEVIATIONS * deviation), mean))
        self.high.copy_(torch.where(varies, torch.minimum(high, mean + _MOST_DEVIATIONS * deviation), mean))

    def forward(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high).sub_(self.mean).mul_(self.gain).nan_to_num_(0)


class OutputScaler(nn.Module):
    """Centre a network's outputs on the target's mean and quantiles, so that it starts from the climatology."""

    centre: Tensor
    spread: Tensor

    def __init__(self, levels: Sequence[float]) -> None:
        super().__init__()
        self.levels = levels
        self.register_buffer("centre", torch.zeros(1 + len(levels)))
        self.register_buffer("spread", torch.ones(1))

    def learn(self, target: Tensor, replicas: Replicas) -> None:
        target = target[:: len(target) // _SAMPLE + 1]
        summary = [target.std(correction=0)[None], target.mean()[None], target.quantile(torch.tensor(self.levels))]
        shared = replicas.gather(torch.cat(summary)).mean(0)
        self.spread.copy_(shared[:1].clamp(min=0.01))
        self.centre.copy_(shared[1:])

    def forward(self, outputs: Tensor) -> Tensor:
        return torch.addcmul(self.centre, outputs.float(), self.spread)
