"""What a sequence network is given."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Shape:
    """The sizes that a network is built for."""

    lookback: int
    steps: int
    past: int
    future: int
    static: int
    levels: tuple[float, ...]
    step_seconds: int

    @property
    def outputs(self) -> int:
        """Per step: the mean, then a quantile for each level."""
        return 1 + len(self.levels)


@dataclass(frozen=True)
class Batch:
    """Inputs are standardised, with 0 for a gap."""

    past: Tensor
    """[window, lookback, Shape.past]: power, measured weather, clear-sky power, any decomposition, and last a
    channel that is 1 where power is missing."""
    future: Tensor
    """[window, step, Shape.future]: the sun, the weather forecast, the week before, and last the share missing."""
    static: Tensor
    """[window, Shape.static]: the plant and its recent behaviour, then a 1 for each of those that is missing."""
    clear_power: Tensor
    """[window, step], per unit of capacity."""
    clock: Tensor
    """[window], the mean solar time of the last past step, in seconds since 1970."""
    teacher: Tensor | None = None
    """[window, step], in training only: the true outputs that a decoder may be fed, and NaN for the others."""

    def stage(self, start: int, steps: int) -> "Batch":
        """Keep `steps` targets from `start`, repeating the last where there are too few."""
        kept = torch.arange(start, start + steps, device=self.past.device).clamp(max=self.future.shape[1] - 1)
        return replace(
            self,
            future=self.future[:, kept],
            clear_power=self.clear_power[:, kept],
            teacher=None if self.teacher is None else self.teacher[:, kept],
        )
