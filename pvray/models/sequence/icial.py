"""ICIAL, after Han et al. (doi:10.1371/journal.pone.0334828).

Only trailing windows are decomposed. The future then has no modes to serve as targets, so the two branches are
trained together on their sum. Each also reads the measured weather and the weather forecast.
"""

from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from pvray.arrays import Floats
from pvray.features.decomposition.bridging import bridged
from pvray.features.decomposition.iceemdan import CROSSING_RATE, NOISE, high_and_low, iceemdan
from pvray.features.windows import Windows
from pvray.models.contract import Explanation, Transform
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.layers.attention import PositionEncoding, SelfAttention
from pvray.models.neural.layers.decoding import StepDecoder
from pvray.models.neural.model import NetworkModel
from pvray.models.neural.outputs import pinball, weighted_mean
from pvray.models.neural.settings import Count, Lookback, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf


class IcialSettings(NetworkSettings):
    lookback: Annotated[Lookback, OneOf(12, 16, 24)] = 16
    layers: Annotated[Count, Between(1, 3)] = 2
    """Of the bidirectional GRU."""
    units: Annotated[Count, Between(16, 64, log=True)] = 24
    position: Annotated[PositionEncoding, OneOf("irpe", "relative", "absolute", "none")] = "irpe"
    iceemdan: bool = True
    """Without it both branches read power as it is."""
    convolution: bool = True
    attention: bool = True
    decomposed_steps: Lookback = 288
    """In fewer steps hardly any mode is slow enough for the low branch, which then gets only the residue."""
    noise_members: Count = 10
    noise: float = Field(NOISE, gt=0)
    crossing_rate: float = Field(CROSSING_RATE, gt=0, lt=1)


class TwoBranches(nn.Module):
    def __init__(self, settings: IcialSettings, shape: Shape) -> None:
        super().__init__()
        units, between = settings.units, settings.dropout if settings.layers > 1 else 0
        self.decomposed = settings.iceemdan
        channels = shape.past - 2 * self.decomposed
        self.convolution = nn.Conv1d(channels, units, 3, padding=1) if settings.convolution else None
        self.dense = nn.Linear(units if settings.convolution else channels, units)
        self.gru = nn.GRU(units, units, settings.layers, batch_first=True, dropout=between, bidirectional=True)
        self.attention = SelfAttention(2 * units, shape.lookback, settings.position) if settings.attention else None
        self.high = StepDecoder(shape, 4 * units, 2 * units, settings.dropout)
        self.lstm = nn.LSTM(channels, units, batch_first=True)
        self.low = StepDecoder(shape, units, units, settings.dropout)

    def series(self, past: Tensor, part: int) -> Tensor:
        """Put the high (0) or the low (1) part in the place of power."""
        if not self.decomposed:
            return past
        return torch.cat([past[..., part - 3, None], past[..., 1:-3], past[..., -1:]], -1)

    def attend(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        """Return the high branch's states and attention weights."""
        series = self.series(batch.past, 0)
        local = series if self.convolution is None else functional.relu(self.convolution(series.mT)).mT
        states, _ = self.gru(self.dense(local))
        if self.attention is None:
            return states, None
        attended, weights = self.attention(states)
        return states + attended, weights

    def forward(self, batch: Batch) -> Tensor:
        fast, _ = self.attend(batch)
        slow, _ = self.lstm(self.series(batch.past, 1))
        return self.high(torch.cat([fast[:, -1], fast.mean(1)], -1), batch) + self.low(slow[:, -1], batch)


@family("icial", IcialSettings)
class Icial(NetworkModel[IcialSettings]):
    """ICEEMDAN splits recent power; an attentive BiGRU forecasts the fast part and an LSTM the slow."""

    architecture = TwoBranches
    point_is_median = True

    def transform(self) -> Transform | None:
        settings = self.settings
        if not settings.iceemdan:
            return None
        steps = max(settings.decomposed_steps, settings.lookback)
        members, noise, rate = settings.noise_members, settings.noise, settings.crossing_rate
        split = partial(high_and_low, members=members, noise=noise, crossing_rate=rate)
        return Transform(f"iceemdan-{steps}-{members}-{noise}-{rate}", steps, split)

    def part_count(self) -> int:
        return 2 * self.settings.iceemdan

    def decompose(self, windows: Windows) -> Floats | None:
        transform = self.transform()
        return None if transform is None else transform.of(windows)[:, -self.settings.lookback :]

    def loss(self, forecaster: nn.Module, batch: Batch, truth: Tensor, weight: Tensor, done: float) -> Tensor:
        return weighted_mean(pinball(forecaster(batch)[..., 1:], truth, self.forecaster.levels), weight)

    @torch.inference_mode()
    def explain(self, windows: Windows) -> list[Explanation]:
        if not len(windows):
            return []
        if not self.settings.attention:
            return self._modes(windows)
        network, _, batch = self.specimen(windows)
        weights = network.attend(batch)[1].mean(0).tolist()
        steps = tuple(range(1 - len(weights), 1))
        series = {f"from step {step}": row for step, row in zip(steps, weights, strict=True)}
        attention = Explanation(title="Attention", kind="heatmap", axis="past step", labels=steps, series=series)
        return [*self._modes(windows), attention]

    def _modes(self, windows: Windows) -> list[Explanation]:
        """Show the latest window's modes, since those of different windows would average away."""
        if (transform := self.transform()) is None:
            return []
        power = windows[np.argsort(windows.issued_at)[-1:]].past(transform.lookback)[..., 0]
        if np.isnan(signal := bridged(power)[0]).any():
            return []
        *modes, residue = (100 * iceemdan(signal, self.settings.noise_members, self.settings.noise)).tolist()
        return [
            Explanation(
                title="ICEEMDAN modes of the latest window, % of capacity",
                kind="lines",
                axis="past step",
                labels=tuple(range(1 - len(signal), 1)),
                series={f"mode {at}": mode for at, mode in enumerate(modes, 1)} | {"residue": residue},
            )
        ]
