"""Self-attention with four ways of telling position, up to ICIAL's improved relative position encoding (IRPE)."""

from typing import Literal

import torch
from torch import Tensor, nn

PositionEncoding = Literal["none", "absolute", "relative", "irpe"]


def sinusoids(positions: Tensor, units: int) -> Tensor:
    """[position, unit], with sines at the even units and cosines at the odd."""
    unit = torch.arange(units)
    return torch.sin(positions[:, None] / 10_000 ** ((unit - unit % 2) / units) + unit % 2 * torch.pi / 2)


def relative_scores(query: Tensor, key: Tensor, relative: Tensor, u: Tensor | float, v: Tensor | float) -> Tensor:
    """S_ij = q_i·k_j + q_i·R_{i−j} + u·k_j + v·R_{i−j}, as in Transformer-XL (doi:10.18653/v1/P19-1285).

    `query` and `key` are [..., time, unit], and `relative` has a row for each distance from 1 − time to time − 1.
    """
    time = torch.arange(query.shape[-2], device=query.device)
    by_distance = (query + v) @ relative.T
    return (query + u) @ key.mT + by_distance[..., time[:, None], time[:, None] - time + len(time) - 1]


class SelfAttention(nn.Module):
    encoding: Tensor

    def __init__(self, units: int, length: int, position: PositionEncoding) -> None:
        super().__init__()
        self.position = position
        self.query, self.key, self.value = (nn.Linear(units, units, bias=False) for _ in range(3))
        positions = torch.arange(length) if position == "absolute" else torch.arange(1 - length, length)
        self.register_buffer("encoding", sinusoids(positions, units), persistent=False)
        self.relative = nn.Linear(units, units, bias=False) if position in ("relative", "irpe") else None
        self.u, self.v = (nn.Parameter(torch.zeros(units)) if position == "irpe" else 0.0 for _ in range(2))

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the attended states [window, time, unit] and the weights [window, query, key]."""
        if self.position == "absolute":
            states = states + self.encoding
        query, key = self.query(states), self.key(states)
        if self.relative is None:
            scores = query @ key.mT
        else:
            scores = relative_scores(query, key, self.relative(self.encoding), self.u, self.v)
        weights = (scores / states.shape[-1] ** 0.5).softmax(-1)
        return weights @ self.value(states), weights
