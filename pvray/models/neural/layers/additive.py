"""A neural additive model (Agarwal et al., arXiv:2004.13912): a small network for each input, and their sum."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pvray.models.neural.batch import Batch, Shape


class PerFeature(nn.Module):
    """Separate two-layer networks from [feature, row, input] to [feature, row, output], each with a learned gate."""

    def __init__(self, features: int, inputs: int, units: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(features, inputs, units) / inputs**0.5)
        self.bias = nn.Parameter(torch.randn(features, 1, units) / 2)
        self.second = nn.Parameter(torch.randn(features, units, outputs) / (features * units))
        self.gate = nn.Parameter(torch.zeros(features, 1, 1))

    def forward(self, values: Tensor) -> Tensor:
        return functional.gelu(torch.baddbmm(self.bias, values, self.first)) @ (self.second * self.gate.sigmoid())


class AdditiveModel(nn.Module):
    """A past channel's network maps its whole window to every step; a future feature's maps each step's value."""

    def __init__(self, shape: Shape, units: int) -> None:
        super().__init__()
        self.past = PerFeature(shape.past, shape.lookback, units, shape.steps * shape.outputs)
        self.future = PerFeature(shape.future, 1, units, shape.outputs)

    def contributions(self, batch: Batch) -> Tensor:
        """[past channel and then future feature, window, step, output]"""
        windows, steps, _ = batch.future.shape
        past = self.past(batch.past.permute(2, 0, 1)).unflatten(-1, (steps, -1))
        future = self.future(batch.future.flatten(0, 1).T[..., None]).unflatten(1, (windows, steps))
        return torch.cat([past, future])

    def forward(self, batch: Batch) -> Tensor:
        return self.contributions(batch).sum(0)
