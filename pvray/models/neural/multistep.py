"""A family's network between its scalers, run over the horizon by one of three strategies.

The strategies are those of Ben Taieb et al. (doi:10.1016/j.eswa.2012.01.039), with a stage of several steps where
the plain forms have one. The recursive network is trained on its own forecasts, so that its quantiles widen.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from pvray.features.solar import index_scale
from pvray.models.contract import Spec
from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.inputs import Inputs
from pvray.models.neural.outputs import fitted_levels
from pvray.models.neural.scaling import OutputScaler
from pvray.models.neural.settings import NetworkSettings


class MultistepNetwork(nn.Module):
    levels: Tensor

    def __init__(self, architecture: type[nn.Module], settings: NetworkSettings, spec: Spec, parts: int) -> None:
        super().__init__()
        layout, levels = spec.layout, fitted_levels(spec.levels)
        steps = layout.steps if settings.strategy == "mimo" else math.ceil(layout.steps / settings.stages)
        self.settings = settings
        self.starts = range(0, layout.steps, steps)
        self.inputs = Inputs(layout, settings.lookback, parts)
        self.outputs = OutputScaler(levels)
        self.shape = Shape(settings.lookback, steps, *self.inputs.widths(), levels, layout.step_seconds)
        count = len(self.starts) if settings.strategy == "direct" else 1
        self.networks = nn.ModuleList(architecture(settings, self.shape) for _ in range(count))
        self.register_buffer("levels", torch.tensor(levels), persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        """[window, step, output], per unit of capacity."""
        if len(self.starts) == 1:
            return self._power(self.networks[0], batch)
        stages = []
        for at, start in enumerate(self.starts):
            stage = batch.stage(start, self.shape.steps)
            stages.append(self._power(self.networks[at % len(self.networks)], stage))
            if self.settings.strategy == "recursive":
                middle = stages[-1].detach()[..., 1 + self.shape.levels.index(0.5)]
                past = self.inputs.continued(stage, middle * (stage.clear_power > 0))
                batch = replace(batch, past=past, clock=batch.clock + self.shape.steps * self.shape.step_seconds)
        return torch.cat(stages, 1)[:, : self.starts.stop]

    def scale(self, clear_power: Tensor) -> Tensor:
        """Return what the learned target is multiplied by to give power."""
        return index_scale(clear_power) if self.settings.target == "index" else torch.ones_like(clear_power)

    def _power(self, network: nn.Module, batch: Batch) -> Tensor:
        return self.outputs(network(batch)) * self.scale(batch.clear_power)[..., None]
