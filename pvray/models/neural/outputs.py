"""What a network returns for each target, the mean and then the quantiles, and how they are scored."""

import numpy as np
import torch
from torch import Tensor

from pvray.arrays import Floats
from pvray.models.levels import at_levels

_ANCHORS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_SQUARED_WEIGHT = 2.0  # at errors of a tenth of capacity, the mean then pulls as hard as the quantiles together


def fitted_levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    """Choose the levels that get an output of their own; the others are interpolated."""
    return levels if len(levels) <= len(_ANCHORS) else _ANCHORS


def read_outputs(outputs: Floats, levels: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Split [..., output] into the point [...] and the quantiles [..., level]."""
    return outputs[..., 0], at_levels(np.sort(outputs[..., 1:]), fitted_levels(levels), levels)


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum() / weight.sum().clamp(min=1e-6)


def pinball(quantiles: Tensor, truth: Tensor, levels: Tensor) -> Tensor:
    """Return the pinball loss [...] of quantiles [..., level], as a mean over the levels."""
    error = truth[..., None] - quantiles
    return (error * torch.where(error < 0, levels - 1, levels)).mean(-1)


def forecast_loss(outputs: Tensor, truth: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Squared error for the mean, and the pinball loss for the quantiles."""
    squared = (outputs[..., 0] - truth).square()
    return weighted_mean(_SQUARED_WEIGHT * squared + pinball(outputs[..., 1:], truth, levels), weight)
