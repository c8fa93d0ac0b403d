"""The encoder-only Transformer of Song et al. (doi:10.20944/preprints202507.0775.v1) on tabular rows.

The paper does not say what a token is. Here it is a run of neighbouring features, which are related.
"""

import math
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from pvray.models.neural.settings import Count
from pvray.models.neural.tabular import RowNetworkModel, RowNetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf

_HEADS = 4


class TabularTransformerSettings(RowNetworkSettings):
    layers: Annotated[Count, Between(1, 3)] = 3
    units: Annotated[Count, OneOf(16, 32, 64), Field(multiple_of=_HEADS)] = 32
    tokens: Annotated[Count, OneOf(4, 6, 12)] = 6


class RowEncoder(nn.Module):
    def __init__(self, settings: TabularTransformerSettings, features: int, outputs: int) -> None:
        super().__init__()
        units, tokens = settings.units, min(settings.tokens, features)
        self.dropout, self.run = settings.dropout, math.ceil(features / tokens)
        self.embedding = nn.Parameter(torch.randn(tokens, 2 * self.run, units) / (2 * self.run) ** 0.5)
        self.position = nn.Parameter(0.1 * torch.randn(tokens, units))
        self.layers = nn.Sequential()
        for _ in range(settings.layers):
            self.layers.append(
                nn.TransformerEncoderLayer(units, _HEADS, 2 * units, 0, batch_first=True, norm_first=True)
            )
        self.output = nn.Linear(units, outputs)

    def forward(self, x: Tensor, gaps: Tensor) -> Tensor:
        cells = torch.stack([functional.dropout(x, self.dropout, self.training), gaps], -1)
        cells = functional.pad(cells, (0, 0, 0, len(self.position) * self.run - x.shape[1]))
        tokens = torch.einsum("rtf,tfu->rtu", cells.reshape(len(x), len(self.position), -1), self.embedding)
        return self.output(self.layers(tokens + self.position).mean(1))


@family("tabular-transformer", TabularTransformerSettings)
class TabularTransformer(RowNetworkModel[TabularTransformerSettings]):
    """An encoder-only Transformer that attends across groups of features."""

    architecture = RowEncoder
