"""The dual-stage attention network of Qin et al. (doi:10.24963/ijcai.2017/366), with GRU cells."""

from typing import Annotated

import torch
from torch import Tensor, nn

from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.layers.decoding import StepDecoder
from pvray.models.neural.settings import Count, Lookback, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import OneOf


class DaGruSettings(NetworkSettings):
    lookback: Annotated[Lookback, OneOf(12, 24)] = 12
    units: Annotated[Count, OneOf(16, 32, 64)] = 32


class AdditiveAttention(nn.Module):
    def __init__(self, item: int, units: int) -> None:
        super().__init__()
        self.key, self.query = nn.Linear(item, units), nn.Linear(units, units, bias=False)
        self.score = nn.Linear(units, 1, bias=False)

    def forward(self, keys: Tensor, state: Tensor) -> Tensor:
        """Weigh the items whose `key` is [window, item, unit], giving [window, item]."""
        return self.score(torch.tanh(keys + self.query(state)[:, None]))[..., 0].softmax(-1)


@family("da-gru", DaGruSettings)
class DaGru(nn.Module):
    """A GRU that attends first to its input series and then to its own past states."""

    def __init__(self, settings: DaGruSettings, shape: Shape) -> None:
        super().__init__()
        units = settings.units
        self.over_series, self.encoder = AdditiveAttention(shape.lookback, units), nn.GRUCell(shape.past, units)
        self.over_time, self.decoder = AdditiveAttention(units, units), nn.GRUCell(units + 1, units)
        self.output = StepDecoder(shape, 2 * units, 2 * units, settings.dropout)

    def forward(self, batch: Batch) -> Tensor:
        past = batch.past
        start = past.new_zeros(len(past), self.encoder.hidden_size)
        keys, states = self.over_series.key(past.mT), [start]
        for values in past.unbind(1):
            states.append(self.encoder(values * self.over_series(keys, states[-1]) * past.shape[-1], states[-1]))

        encoded = torch.stack(states[1:], 1)
        keys, state = self.over_time.key(encoded), start
        for power in past[..., :1].unbind(1):
            context = (self.over_time(keys, state)[..., None] * encoded).sum(1)
            state = self.decoder(torch.cat([power, context], -1), state)
        return self.output(torch.cat([state, context], -1), batch)
