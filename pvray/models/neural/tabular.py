"""The model contract for a network that reads tabular rows."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from pvray.arrays import Floats, Ints
from pvray.models.contract import Job, Needs
from pvray.models.neural.outputs import fitted_levels, forecast_loss, read_outputs
from pvray.models.neural.replicas import Replicas
from pvray.models.neural.scaling import OutputScaler, Scaler
from pvray.models.neural.settings import Count, TrainingSettings
from pvray.models.neural.tensor_files import count_weights, dump_weights, restore_weights
from pvray.models.neural.training import Plan, session, train
from pvray.models.settings import Between, OneOf, Scope
from pvray.models.tabular.base import TabularModel, TabularSettings, TrainingRows

_ROWS_AT_ONCE = 4096


class RowNetworkSettings(TabularSettings, TrainingSettings):
    scope: Annotated[Scope, OneOf("fleet", "fleet", "both")] = "fleet"
    epochs: Annotated[Count, Between(2, 20, log=True)] = 4
    batch_size: Count = 256


R = TypeVar("R", bound=RowNetworkSettings)


class RowForecaster(nn.Module):
    levels: Tensor

    def __init__(self, network: nn.Module, features: int, levels: tuple[float, ...]) -> None:
        super().__init__()
        self.inputs, self.network, self.outputs = Scaler(features), network, OutputScaler(levels)
        self.register_buffer("levels", torch.tensor(levels), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.outputs(self.network(self.inputs(x), x.isnan().float()))


class RowNetworkModel(TabularModel[R]):
    needs = Needs(gpus=0.25)
    takes_gaps = True

    architecture: ClassVar[type[nn.Module]]
    """Built from the settings and the counts of features and outputs, it maps standardised rows and their gaps to
    [row, output]. In training it may return [member, row, output], and each member is scored alone."""

    forecaster: RowForecaster

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        with session(job, self.spec.seed):
            self.forecaster = forecaster = self._build()
            x, y, scale, weight = (torch.tensor(column, dtype=torch.float32) for column in table)
            forecaster.inputs.learn(x, Replicas.of(job))
            forecaster.outputs.learn(y, Replicas.of(job))
            forecaster.to(job.device)
            held = [column.to(job.device) for column in (x, y * scale, scale, weight)]

            def batch_loss(module: nn.Module, chosen: Ints, done: float) -> Tensor:
                positions = torch.from_numpy(chosen).to(job.device)
                x, truth, scale, weight = (column.index_select(0, positions) for column in held)
                power = module(x) * scale[:, None]
                return forecast_loss(power, truth, weight.expand(power.shape[:-1]), forecaster.levels)

            plan = Plan.of(self.settings, len(x), job)
            train(forecaster, batch_loss, len(x), plan, self.settings, job, self.spec.seed)
        self.move_to("cpu")

    @torch.inference_mode()
    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        parts = torch.from_numpy(x).split(_ROWS_AT_ONCE)
        outputs = [self.forecaster(part.to(self.forecaster.levels.device)).cpu().numpy() for part in parts]
        return read_outputs(np.concatenate(outputs), self.spec.levels)

    def dump_rows(self) -> dict[str, bytes]:
        return dump_weights(self.forecaster)

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        with torch.random.fork_rng([]):
            self.forecaster = self._build()
        restore_weights(self.forecaster, files)

    def parameters(self) -> int:
        return count_weights(self.forecaster)

    def move_to(self, device: str) -> None:
        self.forecaster.to(device)

    def _build(self) -> RowForecaster:
        features, levels = len(self.columns), fitted_levels(self.spec.levels)
        return RowForecaster(self.architecture(self.settings, features, 1 + len(levels)), features, levels)
