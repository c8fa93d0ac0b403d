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


def dropout_masks(count: int, like: Tensor, dropout: float) -> tuple[Tensor, ...]:
    """Draw several masks at once, four cells from each random number. A CPU is slow to draw them one by one."""
    size = count * like.numel()
    numbers = torch.empty(-(-size // 4), dtype=torch.int64, device=like.device).random_(-(2**63), None)
    kept = numbers.view(torch.int16)[:size] >= min(round(dropout * 2**16), 2**16 - 1) - 2**15
    return kept.to(like.dtype).div_(1 - dropout).view(count, *like.shape).unbind()


class MonteCarloDropout(nn.Module):
    """Dropout that stays on in forecasting (Gal and Ghahramani, arXiv:1506.02142), and adds a first axis of samples.

    All windows share the same fixed masks, so that a forecast can be repeated.
    """

    masks: Tensor

    def __init__(self, units: int, dropout: float, samples: int) -> None:
        super().__init__()
        self.register_buffer("masks", functional.dropout(torch.ones(samples, 1, units), dropout))

    def forward(self, hidden: Tensor, drawn: Tensor | None) -> Tensor:
        """In training, pass one of `dropout_masks`."""
        if drawn is not None:
            return hidden * drawn
        return hidden * self.masks if len(self.masks) else hidden
