"""A plain LSTM, the benchmark of four of the five papers."""

from typing import Annotated

from torch import Tensor, nn

from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.layers.decoding import StepDecoder
from pvray.models.neural.settings import Count, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between


class LstmSettings(NetworkSettings):
    layers: Annotated[Count, Between(1, 3)] = 1
    units: Annotated[Count, Between(32, 128, log=True)] = 48


@family("lstm", LstmSettings)
class Lstm(nn.Module):
    """Encode the past with an LSTM and decode each step with its weather forecast."""

    def __init__(self, settings: LstmSettings, shape: Shape) -> None:
        super().__init__()
        self.encoder = nn.LSTM(shape.past, settings.units, settings.layers, batch_first=True)
        self.decoder = StepDecoder(shape, settings.units, settings.units, settings.dropout)

    def forward(self, batch: Batch) -> Tensor:
        states, _ = self.encoder(batch.past)
        return self.decoder(states[:, -1], batch)
