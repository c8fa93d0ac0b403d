"""Layers that several families use."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pvray.models.neural.batch import Batch, Shape


class StepDecoder(nn.Module):
    """Forecast each step from its own sun and weather, the plant's state, and what a network made of the past."""

    def __init__(self, shape: Shape, context: int, units: int, dropout: float) -> None:
        super().__init__()
        self.future = nn.Linear(shape.future, units)
        self.state = nn.Sequential(nn.Dropout(dropout), nn.Linear(shape.static, units, bias=False))
        self.context = nn.Sequential(nn.Dropout(dropout), nn.Linear(context, units, bias=False))
        self.hidden = nn.Linear(units, units)
        self.output = nn.Linear(units, shape.outputs)

    def forward(self, context: Tensor, batch: Batch) -> Tensor:
        """Take a context of [window, context], or of [window, step, context]."""
        context = self.context(context if context.ndim == 3 else context[:, None])
        hidden = functional.silu(self.future(batch.future) + (self.state(batch.static)[:, None] + context))
        return self.output(functional.silu(self.hidden(hidden)))


class MonteCarloDropout(nn.Module):
    """Dropout that stays on in forecasting (Gal and Ghahramani, arXiv:1506.02142), and adds a first axis of samples.

    All windows share the same fixed masks, so that a forecast can be repeated.
    """

    masks: Tensor

    def __init__(self, units: int, dropout: float, samples: int) -> None:
        super().__init__()
        self.dropout = dropout
        self.register_buffer("masks", functional.dropout(torch.ones(samples, 1, units), dropout))

    def forward(self, hidden: Tensor) -> Tensor:
        if self.training:
            return functional.dropout(hidden, self.dropout)
        return hidden * self.masks if len(self.masks) else hidden
