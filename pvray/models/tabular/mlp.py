"""The multilayer perceptron of Song et al. (doi:10.20944/preprints202507.0775.v1), as a small ensemble."""

from itertools import pairwise
from typing import Annotated

import torch
from torch import Tensor, nn
from torch.nn import functional

from pvray.models.neural.settings import Count, Dropout
from pvray.models.neural.tabular import RowNetworkModel, RowNetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf


class MlpSettings(RowNetworkSettings):
    layers: Annotated[Count, Between(1, 10, log=True)] = 2
    units: Annotated[Count, OneOf(32, 64, 128)] = 64
    dropout: Annotated[Dropout, Between(0, 0.4)] = 0.2
    members: Count = 4
    """Perceptrons that are trained side by side and averaged."""


class Perceptrons(nn.Module):
    """Dropout hides whole features, so that no member leans on a few that identify the day."""

    def __init__(self, settings: MlpSettings, features: int, outputs: int) -> None:
        super().__init__()
        self.members, self.dropout = settings.members, settings.dropout
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for before, after in pairwise([features, *[settings.units] * settings.layers, outputs]):
            self.weights.append(torch.empty(self.members, before, after).uniform_(-1, 1) / before**0.5)
            self.biases.append(torch.zeros(self.members, 1, after))
        self.stand_ins = nn.Parameter(torch.zeros(features))

    def forward(self, x: Tensor, gaps: Tensor) -> Tensor:
        hidden = functional.dropout(x + gaps * self.stand_ins, self.dropout, self.training).expand(self.members, -1, -1)
        for at, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(biases, functional.relu(hidden) if at else hidden, weights)
        return hidden if self.training else hidden.mean(0)


@family("mlp", MlpSettings)
class Mlp(RowNetworkModel[MlpSettings]):
    """A few small perceptrons on tabular rows, averaged."""

    architecture = Perceptrons
