"""FSST-LSTM, after Rajah et al. (doi:10.1109/ACCESS.2025.3589131).

Only the trailing window is transformed, never the whole series, and the decoder also reads the weather forecast.
"""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from pvray.arrays import Floats
from pvray.features.decomposition.fsst import channel_count, fsst_channels
from pvray.features.flat import past_names
from pvray.features.windows import Windows
from pvray.models.contract import Transform
from pvray.models.neural.batch import Batch
from pvray.models.neural.model import NetworkModel
from pvray.models.neural.settings import Count, Rate
from pvray.models.registry import family
from pvray.models.sequence.lstm import Lstm, LstmSettings
from pvray.models.settings import Between, OneOf, Preferred


class FsstLstmSettings(LstmSettings):
    units: Annotated[Count, Between(75, 200)] = 80
    learning_rate: Annotated[Rate, Between(1e-4, 3e-2, log=True)] = 3e-3
    l2: Annotated[float, Between(1e-10, 1e-2, log=True), Field(ge=0)] = 1e-6
    fsst: Annotated[Literal["univariate", "multivariate", "none"], OneOf("univariate", "multivariate")] = "univariate"
    """Transform power, or measured irradiance and temperature (power where there is neither), or nothing."""
    diffuse: Annotated[bool, Preferred(True)] = False
    """Whether `multivariate` takes in the diffuse irradiance, where that is measured."""
    frame_steps: int = Field(12, ge=10, le=64, multiple_of=2)
    """The length of each short-time Fourier transform."""


@family("fsst-lstm", FsstLstmSettings)
class FsstLstm(NetworkModel[FsstLstmSettings]):
    """An LSTM on the synchrosqueezed spectrum of recent power or weather."""

    architecture = Lstm

    def signals(self) -> list[str]:
        """Name the past channels that are transformed."""
        if self.settings.fsst == "none" or not self.spec.layout.recent_power:
            return []
        observed = self.spec.layout.observed if self.settings.fsst == "multivariate" else ()
        irradiance = [name for name in ("poa_global", "ghi") if name in observed][:1]
        others = ("dhi", "temp_air") if self.settings.diffuse else ("temp_air",)
        return irradiance + [name for name in others if name in observed] or ["power"]

    def part_count(self) -> int:
        return len(self.signals()) * channel_count(self.settings.frame_steps)

    def transform(self) -> Transform | None:
        return self._transform("power") if self.signals() == ["power"] else None

    def decompose(self, windows: Windows) -> Floats | None:
        spectra = [self._spectrum(windows, signal) for signal in self.signals()]
        return np.concatenate(spectra, axis=-1) if spectra else None

    def loss(self, forecaster: nn.Module, batch: Batch, truth: Tensor, weight: Tensor, done: float) -> Tensor:
        squares = sum(weights.square().sum() for weights in forecaster.parameters() if weights.ndim > 1)
        return super().loss(forecaster, batch, truth, weight, done) + self.settings.l2 / 2 * squares

    def _transform(self, signal: str) -> Transform:
        lookback, frame = self.settings.lookback, self.settings.frame_steps
        return Transform(f"fsst-{signal}-{lookback}-{frame}", lookback, partial(fsst_channels, frame=frame))

    def _spectrum(self, windows: Windows, signal: str) -> Floats:
        name, lookback, apply = self._transform(signal)
        return windows.derive(name, lambda part: apply(part.past(lookback)[..., past_names(part.layout).index(signal)]))
