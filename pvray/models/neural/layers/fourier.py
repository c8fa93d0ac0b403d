"""A one-dimensional Fourier neural operator (Li et al., arXiv:2010.08895)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class FourierOperator(nn.Module):
    """Mix the channels of [window, time, channel] frequency by frequency, keeping the `modes` lowest."""

    def __init__(self, channels: int, units: int, modes: int) -> None:
        super().__init__()
        self.lift, self.project = nn.Linear(channels, units), nn.Linear(units, channels)
        # Real and imaginary parts side by side: neither the fused optimiser nor safetensors takes complex weights.
        self.mixing = nn.Parameter(torch.randn(modes, units, units, 2) / (2 * units) ** 0.5)

    def spectra(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """Return [window, mode, unit] before and after the mixing."""
        before = torch.fft.rfft(self.lift(series).float(), dim=1)[:, : len(self.mixing)]
        return before, (before.transpose(0, 1) @ torch.view_as_complex(self.mixing)).transpose(0, 1)

    def forward(self, series: Tensor) -> Tensor:
        _, mixed = self.spectra(series)
        return functional.gelu(self.project(torch.fft.irfft(mixed, series.shape[1], dim=1)))
