"""The architectures that the papers compare with, taken from neuralforecast and sized for a CPU."""

import threading
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from pvray.models.neural.adapter import Adapter, StockSettings, stock_network
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.settings import Count, NetworkSettings
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf

_HEADS = 4
_SAMPLING = threading.Lock()


class AttentionSettings(StockSettings):
    layers: Annotated[Count, Between(1, 3)] = 1
    units: Annotated[Count, OneOf(16, 32, 64), Field(multiple_of=_HEADS)] = 32


class TftSettings(AttentionSettings):
    units: Annotated[Count, OneOf(16, 32, 64), Field(multiple_of=_HEADS)] = 16
    covariates: Annotated[Count, OneOf(4, 8)] = 4


class TcnSettings(StockSettings):
    layers: Annotated[Count, Between(2, 5)] = 4
    units: Annotated[Count, OneOf(16, 32, 64)] = 32


@family("tcn", TcnSettings)
class Tcn(Adapter):
    """A temporal convolutional network: causal convolutions with doubling dilations."""

    def __init__(self, settings: TcnSettings, shape: Shape) -> None:
        super().__init__(
            "TCN",
            shape,
            settings,
            kernel_size=3,
            dilations=[2**layer for layer in range(settings.layers)],
            encoder_hidden_size=settings.units,
            decoder_hidden_size=2 * settings.units,
        )


@family("tide", StockSettings)
class Tide(Adapter):
    """TiDE, a dense encoder and decoder with residual blocks."""

    def __init__(self, settings: StockSettings, shape: Shape) -> None:
        super().__init__(
            "TiDE",
            shape,
            settings,
            hidden_size=settings.units,
            num_encoder_layers=settings.layers,
            decoder_output_dim=8,
            temporal_decoder_dim=settings.units,
            temporal_width=settings.covariates,
            dropout=0.0,
            layernorm=False,  # it would also normalise each step's quantiles, which erases their level
        )


@family("nhits", StockSettings)
class NHits(Adapter):
    """N-HiTS: dense blocks that read and forecast at three resolutions."""

    def __init__(self, settings: StockSettings, shape: Shape) -> None:
        super().__init__("NHITS", shape, settings, mlp_units=[[settings.units] * 2] * settings.layers)


@family("tft", TftSettings)
class Tft(Adapter):
    """The temporal fusion Transformer: variable selection, an LSTM and attention."""

    def __init__(self, settings: TftSettings, shape: Shape) -> None:
        super().__init__(
            "TFT", shape, settings, hidden_size=settings.units, n_head=2, n_rnn_layers=settings.layers, dropout=0.0
        )


class EncoderDecoder(Adapter):
    def __init__(self, name: str, settings: AttentionSettings, shape: Shape) -> None:
        super().__init__(
            name,
            shape,
            settings,
            hidden_size=settings.units,
            conv_hidden_size=2 * settings.units,
            n_head=_HEADS,
            encoder_layers=settings.layers,
            dropout=0.0,
        )


@family("transformer", AttentionSettings)
class Transformer(EncoderDecoder):
    """An encoder-decoder Transformer with full attention."""

    def __init__(self, settings: AttentionSettings, shape: Shape) -> None:
        super().__init__("VanillaTransformer", settings, shape)


@family("informer", AttentionSettings)
class Informer(EncoderDecoder):
    """Informer, a Transformer whose attention keeps only the most telling queries."""

    def __init__(self, settings: AttentionSettings, shape: Shape) -> None:
        super().__init__("Informer", settings, shape)

    def forward(self, batch: Batch) -> Tensor:
        if self.training:
            return super().forward(batch)
        # It samples keys from torch's global generator even when it forecasts.
        with _SAMPLING, torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return super().forward(batch)


@family("itransformer", AttentionSettings)
class ITransformer(Adapter):
    """iTransformer, in which each whole series is one token."""

    def __init__(self, settings: AttentionSettings, shape: Shape) -> None:
        super().__init__(
            "iTransformer",
            shape,
            settings,
            n_series=1,
            hidden_size=2 * settings.units,
            d_ff=4 * settings.units,
            n_heads=_HEADS,
            e_layers=settings.layers,
            dropout=0.0,
            use_norm=False,  # a window of night has no spread to scale by
        )

    def covariates(self, batch: Batch) -> Tensor:
        """[window, covariate, lookback + step, series]"""
        return super().covariates(batch).mT[..., None]


@family("dlinear", NetworkSettings)
class DLinear(nn.Module):
    """DLinear: linear maps of the past's trend and remainder, plus a linear term for the weather."""

    def __init__(self, settings: NetworkSettings, shape: Shape) -> None:
        super().__init__()
        self.network = stock_network("DLinear", shape, moving_avg_window=shape.lookback // 4 * 2 + 1)
        self.future = nn.Linear(shape.future, shape.outputs, bias=False)
        self.static = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(shape.static, shape.outputs, bias=False))

    def forward(self, batch: Batch) -> Tensor:
        weather = self.future(batch.future) + self.static(batch.static)[:, None]
        return self.network({"insample_y": batch.past[..., :1]}) + weather
