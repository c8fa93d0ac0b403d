"""Compact N-BEATS, after Jannah et al. (doi:10.1109/ACCESS.2025.3631152).

The paper rolls a short forecast forward on measured irradiance. Here the whole horizon is forecast at once, and a
last block reads the weather forecast, as in N-BEATSx (doi:10.1016/j.ijforecast.2022.03.001).
"""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from pvray.features.windows import Windows
from pvray.models.contract import Explanation, Job
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.layers.decoding import MonteCarloDropout, StepDecoder, dropout_masks
from pvray.models.neural.model import NetworkModel
from pvray.models.neural.settings import Count, Dropout, Lookback, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf

Activation = Literal["gelu", "rrelu", "relu", "prelu", "leaky_relu", "elu", "selu", "softplus", "tanh", "sigmoid"]

_ACTIVATIONS: dict[Activation, type[nn.Module]] = {
    "gelu": nn.GELU,
    "rrelu": nn.RReLU,
    "relu": nn.ReLU,
    "prelu": nn.PReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "selu": nn.SELU,
    "softplus": nn.Softplus,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
}
_GENERIC_TERMS = 5
_MOST_HARMONICS = 12


class CompactSettings(NetworkSettings):
    lookback: Annotated[Lookback, OneOf(12, 24, 96, 288)] = 24
    blocks: Annotated[Count, Between(1, 3)] = 1
    """In each stack."""
    layers: Annotated[Count, Between(2, 4)] = 4
    units: Annotated[Count, OneOf(32, 64, 128)] = 64
    activation: Annotated[Activation, OneOf("gelu", "rrelu", "relu", "elu")] = "gelu"
    dropout: Annotated[Dropout, Between(0, 0.3)] = 0.1
    dropout_samples: Annotated[int, Field(ge=0)] = 0
    """Forecast the mean of this many Monte Carlo dropout passes; with 0, one pass without dropout."""


class NBeatsSettings(CompactSettings):
    stacks: Annotated[Count, Between(1, 4)] = 2


class InterpretableSettings(CompactSettings):
    activation: Annotated[Activation, OneOf("gelu", "rrelu", "relu", "elu")] = "rrelu"
    trend_degree: Annotated[Count, Between(1, 3)] = 2


class Basis(nn.Module):
    """From a block's hidden state to a few coefficients, and by `curves` [term, size] to a flat series."""

    curves: Tensor

    def __init__(self, units: int, terms: int) -> None:
        super().__init__()
        self.coefficients = nn.Linear(units, terms)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.coefficients(hidden) @ self.curves


class LearnedBasis(Basis):
    def __init__(self, units: int, size: int) -> None:
        super().__init__(units, _GENERIC_TERMS)
        self.curves = nn.Parameter(torch.empty(_GENERIC_TERMS, size).uniform_(-1, 1) / _GENERIC_TERMS**0.5)


class FixedBasis(Basis):
    """Given `curves` [term, time], with coefficients of its own for each channel."""

    def __init__(self, units: int, curves: Tensor, channels: int) -> None:
        super().__init__(units, channels * len(curves))
        self.register_buffer("curves", torch.kron(curves / len(curves) ** 0.5, torch.eye(channels)), persistent=False)


def polynomials(degree: int, length: int) -> Tensor:
    return (torch.arange(length) / length) ** torch.arange(degree + 1)[:, None]


def harmonics(length: int) -> Tensor:
    cycles = torch.arange(1, min(max(length // 2, 1), _MOST_HARMONICS) + 1)
    angle = 2 * torch.pi * cycles[:, None] * torch.arange(length) / length
    return torch.cat([angle.cos(), angle.sin()])


def expansion(kind: str, settings: CompactSettings, length: int, channels: int) -> Basis:
    """Make the layer from a hidden state to a flat series of `length` times `channels`."""
    if not isinstance(settings, InterpretableSettings):
        return LearnedBasis(settings.units, length * channels)
    curves = polynomials(settings.trend_degree, length) if kind == "trend" else harmonics(length)
    return FixedBasis(settings.units, curves, channels)


class Block(nn.Module):
    def __init__(self, kind: str, settings: CompactSettings, shape: Shape, last: bool) -> None:
        super().__init__()
        self.kind, self.dropout = kind, settings.dropout
        self.layers = nn.Sequential()
        for width in [shape.lookback * shape.past] + [settings.units] * (settings.layers - 1):
            self.layers.append(nn.Linear(width, settings.units))
            self.layers.append(_ACTIVATIONS[settings.activation]())
            self.layers.append(MonteCarloDropout(settings.units, settings.dropout, settings.dropout_samples))
        self.backcast = None if last else expansion(kind, settings, shape.lookback, shape.past)
        self.forecast = expansion(kind, settings, shape.steps, shape.outputs)

    def forward(self, past: Tensor, backcasts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Return the hidden state for `past` plus the earlier blocks' backcasts, each as coefficients and curves.

        The first layer is linear, so it reads the few curves and not their sum, which spares a long past its gradient.
        """
        first, *others = layers = list(self.layers)
        assert isinstance(first, nn.Linear)
        hidden = first(past)
        for coefficients, curves in backcasts:
            hidden = hidden + coefficients @ functional.linear(curves, first.weight)
        masks = iter(dropout_masks(len(layers) // 3, hidden, self.dropout) if self.training and self.dropout else ())
        for layer in others:
            hidden = layer(hidden, next(masks, None)) if isinstance(layer, MonteCarloDropout) else layer(hidden)
        return hidden


class NBeats(nn.Module):
    """Each block takes its backcast off the past and adds its forecast to the result."""

    def __init__(self, settings: NBeatsSettings | InterpretableSettings, shape: Shape) -> None:
        super().__init__()
        stacks = ["generic"] * settings.stacks if isinstance(settings, NBeatsSettings) else ["trend", "seasonality"]
        kinds = [kind for kind in stacks for _ in range(settings.blocks)]
        self.blocks = nn.ModuleList(Block(kind, settings, shape, at == len(kinds)) for at, kind in enumerate(kinds, 1))
        self.weather = StepDecoder(shape, settings.units, settings.units, settings.dropout)

    def components(self, batch: Batch) -> dict[str, Tensor]:
        """Return each kind of block's share [window, step, output] of the outputs."""
        past = batch.past.flatten(1)
        backcasts: list[tuple[Tensor, Tensor]] = []
        shares: dict[str, Tensor] = {}
        for block in self.blocks:
            assert isinstance(block, Block)
            hidden = block(past, backcasts)
            if block.backcast is not None:  # it is learned with its sign reversed
                backcasts.append((block.backcast.coefficients(hidden), block.backcast.curves))
            pooled = hidden.mean(0) if hidden.ndim == 3 else hidden
            forecast = block.forecast(pooled).unflatten(-1, (batch.future.shape[1], -1))
            shares[block.kind] = shares[block.kind] + forecast if block.kind in shares else forecast
        return shares | {"weather": self.weather(pooled, batch)}

    def forward(self, batch: Batch) -> Tensor:
        first, *others = self.components(batch).values()
        return sum(others, first)


@family("nbeats", NBeatsSettings)
class Generic(NetworkModel[NBeatsSettings]):
    """Compact N-BEATS with learned bases and a block for the weather forecast."""

    architecture = NBeats

    def fit(self, windows: Windows, job: Job) -> None:
        # On layers this small, oneDNN takes longer to set a GELU up than to run it.
        with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None, fp32_precision=None):
            super().fit(windows, job)


@family("nbeats-interpretable", InterpretableSettings)
class Interpretable(NetworkModel[InterpretableSettings]):
    """Compact N-BEATS whose forecast is the sum of a trend, a seasonality and the weather's part."""

    architecture = NBeats

    @torch.inference_mode()
    def explain(self, windows: Windows) -> list[Explanation]:
        if not len(windows):
            return []
        network, sample, batch = self.specimen(windows)
        shares = {name: outputs[..., 0] for name, outputs in network.components(batch).items()}
        climatology = self.forecaster.outputs.centre[0] / self.forecaster.outputs.spread
        shares = {"climatology": climatology.expand_as(shares["trend"])} | shares
        return [
            Explanation(
                title="Parts of the forecast, % of capacity",
                kind="lines",
                axis="step",
                labels=tuple(range(1, batch.future.shape[1] + 1)),
                series={name: self.percent_of_capacity(part, sample).mean(0).tolist() for name, part in shares.items()},
            )
        ]
