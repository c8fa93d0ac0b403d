"""FNO-BiLSTM-NAM, after Seman et al. (doi:10.1016/j.renene.2025.124738).

The decoder and the additive model also read the weather forecast. Beyond 24 steps the decoder emits several at
each turn, which bounds the time of an update.
"""

import math
from dataclasses import replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from pvray.features.flat import past_names
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Explanation
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.inputs import step_names
from pvray.models.neural.layers.additive import AdditiveModel
from pvray.models.neural.layers.fourier import FourierOperator
from pvray.models.neural.model import NetworkModel
from pvray.models.neural.outputs import pinball, weighted_mean
from pvray.models.neural.settings import Count, Dropout, Lookback, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf, Preferred

Proportion = Annotated[float, Field(ge=0, le=1)]

_MOST_TURNS = 24
_NAM_UNITS = 8
_MONTH = 365.2425 * DAY / 12
_EXPLAINED_FEATURES = 15


class FnoBiLstmNamSettings(NetworkSettings):
    layers: Annotated[Count, Between(1, 4)] = 1
    units: Annotated[Count, OneOf(32, 64, 128, 256)] = 64
    lookback: Annotated[Lookback, OneOf(12, 24, 48, 96, 288)] = 24
    fno_units: Count = 32
    fno_modes: Annotated[Count, OneOf(32, 64, 128)] = 32
    """The paper's `fno_dim`. A lookback has no more modes than half its steps and one."""
    weighted_nam: Annotated[bool, Preferred(True)] = False
    """Whether the additive model reads the past as the feature attention weights it."""
    clip_norm: Annotated[float | None, Preferred(1.0), Field(gt=0)] = None
    dropout: Annotated[Dropout, Between(0.1, 0.5)] = 0.1
    forcing_start: Annotated[Proportion, Between(0.3, 0.9)] = 0.394
    forcing_decay: Annotated[Proportion, Between(0.95, 0.99)] = 0.952
    """What the teacher-forcing ratio is multiplied by in each hundredth of the training."""
    derivative_weight: float = Field(0.2, ge=0)
    peak_weight: float = Field(0.2, ge=0)

    feature_attention: bool = True
    fno: bool = True
    nam: bool = True
    teacher_forcing: bool = True
    component_weighting: bool = True
    bidirectional: bool = True

    def forcing_ratio(self, done: float) -> float:
        return self.teacher_forcing * self.forcing_start * self.forcing_decay ** (100 * done)


def composite_loss(
    quantiles: Tensor, truth: Tensor, weight: Tensor, levels: Tensor, derivative_weight: float, peak_weight: float
) -> Tensor:
    """Equations 16 to 19, with equal weights on the levels, and weights in time that fall by e over the horizon."""
    shortfall = truth - quantiles[..., (levels - 0.5).abs().argmin()]
    nearness = torch.exp(-torch.arange(truth.shape[1] - 1, device=truth.device) / truth.shape[1])
    derivative = weighted_mean(nearness * shortfall.diff().square(), weight[:, 1:] * weight[:, :-1])
    peak = weighted_mean(shortfall.relu().square(), weight)
    return (
        weighted_mean(pinball(quantiles, truth, levels), weight) + derivative_weight * derivative + peak_weight * peak
    )


class FourierEncoder(nn.Module):
    """Feature attention, the Fourier operator, time embeddings and the LSTM: equations 1 to 10."""

    age: Tensor

    def __init__(self, settings: FnoBiLstmNamSettings, shape: Shape) -> None:
        super().__init__()
        units, channels = settings.units, shape.past
        attention = nn.Sequential(nn.Linear(channels, units), nn.GELU(), nn.Linear(units, channels), nn.Sigmoid())
        self.attention = attention if settings.feature_attention else None
        modes = min(settings.fno_modes, shape.lookback // 2 + 1)
        self.fno = FourierOperator(channels, settings.fno_units, modes) if settings.fno else nn.Identity()
        # They start at zero, so that a month which training never saw adds nothing.
        self.hour, self.weekday, self.month, self.position = (
            nn.Parameter(torch.zeros(count, channels)) for count in (24, 7, 12, shape.lookback)
        )
        self.register_buffer("age", torch.arange(shape.lookback).flip(0) * shape.step_seconds, persistent=False)
        self.lstm = nn.LSTM(channels, units, settings.layers, batch_first=True, bidirectional=settings.bidirectional)
        self.directions = 1 + settings.bidirectional
        self.merge = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(self.directions * units, units))

    def weighted(self, past: Tensor) -> Tensor:
        return past if self.attention is None else past * self.attention(past.mean(1, keepdim=True))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the decoder's first hidden and cell state."""
        time = batch.clock[:, None] - self.age
        calendar = ((time // 3600, self.hour), (time // DAY, self.weekday), (time // round(_MONTH), self.month))
        embedded = sum((functional.embedding(count % len(table), table) for count, table in calendar), self.position)
        _, states = self.lstm(self.fno(self.weighted(batch.past)) + embedded)
        hidden, cell = (self.merge(state[-self.directions :].transpose(0, 1).flatten(1)) for state in states)
        return hidden, cell


class Hybrid(nn.Module):
    """An LSTM decoder that is fed its last forecast or the truth, mixed with the additive model: equations 11 to 15."""

    def __init__(self, settings: FnoBiLstmNamSettings, shape: Shape) -> None:
        super().__init__()
        units = settings.units
        self.stride, self.median = math.ceil(shape.steps / _MOST_TURNS), 1 + shape.levels.index(0.5)
        self.encoder = FourierEncoder(settings, shape)
        self.weather = nn.Linear(shape.future, units)
        self.state = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(shape.static, units, bias=False))
        self.decoder = nn.LSTMCell(units + 1, units)
        self.output = nn.Sequential(nn.Linear(units, units), nn.GELU(), nn.Linear(units, shape.outputs))
        self.nam = AdditiveModel(shape, _NAM_UNITS) if settings.nam else None
        self.weighted_nam = settings.weighted_nam
        self.mixing = nn.Parameter(torch.zeros(2), requires_grad=settings.component_weighting and settings.nam)

    def nam_inputs(self, batch: Batch) -> Batch:
        return replace(batch, past=self.encoder.weighted(batch.past)) if self.weighted_nam else batch

    def forward(self, batch: Batch) -> Tensor:
        lstm_share, nam_share = self.mixing.softmax(0)
        weather = functional.gelu(self.weather(batch.future) + self.state(batch.static)[:, None]).split(self.stride, 1)
        additive = None if self.nam is None else (nam_share * self.nam(self.nam_inputs(batch))).split(self.stride, 1)
        teacher = None if batch.teacher is None else batch.teacher.split(self.stride, 1)
        state, previous, turns = self.encoder(batch), batch.past[:, -1, :1], []
        for turn, future_covariates in enumerate(weather):
            state = self.decoder(torch.cat([previous, future_covariates.mean(1)], -1), state)
            outputs = self.output(state[0][:, None] + future_covariates)
            turns.append(outputs if additive is None else lstm_share * outputs + additive[turn])
            previous = turns[-1][:, -1, self.median, None].detach()
            if teacher is not None:
                previous = torch.where(teacher[turn][:, -1:].isnan(), previous, teacher[turn][:, -1:])
        return torch.cat(turns, 1)


@family("fno-bilstm-nam", FnoBiLstmNamSettings)
class FnoBiLstmNam(NetworkModel[FnoBiLstmNamSettings]):
    """A Fourier operator and a BiLSTM encoder-decoder, mixed with a neural additive model."""

    architecture = Hybrid
    point_is_median = True

    def loss(self, forecaster: nn.Module, batch: Batch, truth: Tensor, weight: Tensor, done: float) -> Tensor:
        settings, scaler = self.settings, self.forecaster.outputs
        if ratio := settings.forcing_ratio(done):
            wanted = (
                truth / self.forecaster.scale(batch.clear_power) - scaler.centre[self.point_output]
            ) / scaler.spread
            batch = replace(batch, teacher=wanted.where(torch.rand_like(truth) < ratio * weight, torch.nan))
        quantiles, levels = forecaster(batch)[..., 1:], self.forecaster.levels
        return composite_loss(quantiles, truth, weight, levels, settings.derivative_weight, settings.peak_weight)

    @torch.inference_mode()
    def explain(self, windows: Windows) -> list[Explanation]:
        if not len(windows):
            return []
        network, sample, batch = self.specimen(windows)
        charts = [self._contributions(network, sample, batch)] if self.settings.nam else []
        return charts + ([self._spectrum(network, batch)] if self.settings.fno else [])

    def _contributions(self, network: Hybrid, windows: Windows, batch: Batch) -> Explanation:
        assert network.nam is not None
        outputs = (
            network.mixing.softmax(0)[1] * network.nam.contributions(network.nam_inputs(batch))[..., self.point_output]
        )
        shares = self.percent_of_capacity(outputs.permute(1, 2, 0), windows)
        size = abs(shares).sum(axis=(0, 1)) / max(windows.daytime()[:, : shares.shape[1]].sum(), 1)
        past = (f"past.{name}" for name in (*past_names(windows.layout), "missing"))
        names, top = (*past, *step_names(windows.layout), "missing"), (-size).argsort()[:_EXPLAINED_FEATURES]
        return Explanation(
            title="Contributions of the additive model, % of capacity",
            kind="bars",
            axis="feature",
            labels=tuple(names[at] for at in top),
            series={"mean size": size[top].tolist()},
        )

    def _spectrum(self, network: Hybrid, batch: Batch) -> Explanation:
        assert isinstance(network.encoder.fno, FourierOperator)
        spectra = network.encoder.fno.spectra(network.encoder.weighted(batch.past))
        before, after = (spectrum.abs().mean((0, 2)).tolist() for spectrum in spectra)
        lowest = self.spec.layout.steps_per_day / self.settings.lookback
        return Explanation(
            title="Spectrum in the Fourier operator",
            kind="lines",
            axis="cycles per day",
            labels=tuple(mode * lowest for mode in range(len(before))),
            series={"before": before, "after": after},
        )
