"""The model contract for any sequence network."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from pvray.arrays import Floats, Ints
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Needs, Prediction
from pvray.models.neural.batch import Batch
from pvray.models.neural.multistep import MultistepNetwork
from pvray.models.neural.outputs import fitted_levels, forecast_loss, read_outputs
from pvray.models.neural.replicas import Replicas
from pvray.models.neural.settings import NetworkSettings
from pvray.models.neural.tensor_files import count_weights, dump_weights, restore_weights
from pvray.models.neural.training import Plan, session, train

N = TypeVar("N", bound=NetworkSettings)

_BATCH_TARGETS = 2048  # long horizons get fewer windows in a batch, which bounds the cost of an update
_HELD_TARGETS = 1_000_000
_TARGETS_AT_ONCE = 4096
_WINDOWS_AT_ONCE = 256


class NetworkModel(Model[N]):
    """A family names its `architecture`, and may bring its own `loss`, `decompose` and `explain`."""

    needs = Needs(gpus=0.25)
    data_parallel = True
    learns_from_examples = True

    architecture: ClassVar[type[nn.Module]]
    """Built from the settings and a `Shape`, it maps a `Batch` to standardised [window, step, output]."""
    point_is_median: ClassVar[bool] = False
    """For a family that is trained on quantiles alone."""

    forecaster: MultistepNetwork

    def loss(self, forecaster: nn.Module, batch: Batch, truth: Tensor, weight: Tensor, done: float) -> Tensor:
        """Score one training batch. `truth` and `weight` are [window, step], and 0 where there is nothing to learn."""
        return forecast_loss(forecaster(batch), truth, weight, self.forecaster.levels)

    def part_count(self) -> int:
        """Count the channels that `decompose` adds to the past."""
        return 0

    def decompose(self, windows: Windows) -> Floats | None:
        """[window, lookback, part]"""
        return None

    def fit(self, windows: Windows, job: Job) -> None:
        steps, seed = self.spec.layout.steps, self.spec.seed
        useful = np.flatnonzero(windows.learnable().any(axis=1))
        plan = Plan.of(self.settings, len(useful), job, largest_batch=max(_BATCH_TARGETS // steps, 2))
        most = min(plan.updates * plan.batch_size, _HELD_TARGETS // steps)
        if len(useful) > most:
            useful = np.sort(np.random.default_rng(seed).choice(useful, most, replace=False))
        if len(useful) < len(windows):
            windows = windows[useful]

        with session(job, seed):
            self.forecaster = forecaster = self._build()
            parts, learnable = self.decompose(windows), torch.from_numpy(windows.learnable())
            truth = torch.from_numpy(windows.truth()).where(learnable, 0)
            scale = forecaster.scale(torch.from_numpy(windows.solar("clear_power")))
            forecaster.inputs.learn(windows, parts, Replicas.of(job))
            forecaster.outputs.learn((truth / scale)[learnable], Replicas.of(job))
            forecaster.to(job.device)
            batches = forecaster.inputs.batches(windows, parts)
            truth, weight = truth.to(job.device), learnable.float().to(job.device)

            def batch_loss(module: nn.Module, positions: Ints, done: float) -> Tensor:
                chosen = torch.from_numpy(positions).to(job.device)
                return self.loss(module, batches(chosen), truth[chosen], weight[chosen], done)

            train(forecaster, batch_loss, len(windows), plan, self.settings, job, seed)
        self.move_to("cpu")

    @torch.inference_mode()
    def predict(self, windows: Windows) -> Prediction:
        outputs = np.empty((len(windows), self.spec.layout.steps, self.forecaster.shape.outputs), np.float32)
        size = self._windows_at_once()
        for start in range(0, len(windows), size):
            part = windows if len(windows) <= size else windows[start : start + size]
            outputs[start : start + size] = self.forecaster(self.batch(part)).cpu().numpy()
        point, quantiles = read_outputs(outputs, self.spec.levels)
        return Prediction(quantiles[..., self.spec.levels.index(0.5)] if self.point_is_median else point, quantiles)

    def batch(self, windows: Windows) -> Batch:
        return self.forecaster.inputs.batch(windows, self.decompose(windows))

    def specimen(self, windows: Windows) -> tuple[Any, Windows, Batch]:
        """Return what `explain` looks into: the first stage's network, a sample of the windows, and their batch."""
        sample = windows[:: len(windows) // self._windows_at_once() + 1]
        return self.forecaster.networks[0], sample, self.batch(sample).stage(0, self.forecaster.shape.steps)

    def percent_of_capacity(self, outputs: Tensor, windows: Windows) -> Floats:
        """Convert an additive share [window, step, ...] of the first stage's outputs, with 0 at night."""
        scale = self.forecaster.scale(torch.from_numpy(windows.solar("clear_power"))).numpy() * windows.daytime()
        shares = (100 * outputs * self.forecaster.outputs.spread).cpu().numpy()
        return np.einsum("ws...,ws->ws...", shares, scale[:, : outputs.shape[1]])

    @property
    def point_output(self) -> int:
        """Which of a step's outputs is the point forecast."""
        return 1 + fitted_levels(self.spec.levels).index(0.5) if self.point_is_median else 0

    def dump(self) -> dict[str, bytes]:
        return dump_weights(self.forecaster)

    def restore(self, files: Mapping[str, bytes]) -> None:
        with torch.random.fork_rng([]):
            torch.manual_seed(self.spec.seed)
            self.forecaster = self._build()
        restore_weights(self.forecaster, files)

    def parameters(self) -> int:
        return count_weights(self.forecaster)

    def move_to(self, device: str) -> None:
        self.forecaster.to(device)

    def _build(self) -> MultistepNetwork:
        return MultistepNetwork(self.architecture, self.settings, self.spec, self.part_count())

    def _windows_at_once(self) -> int:
        return min(max(_TARGETS_AT_ONCE // self.spec.layout.steps, 1), _WINDOWS_AT_ONCE)


def model_of(network: type, settings: type) -> type[NetworkModel[Any]]:
    """Make the model of a family that is a network and nothing more."""
    if not (issubclass(network, nn.Module) and issubclass(settings, NetworkSettings)):
        raise TypeError(f"{network.__name__} must be a Model, or a torch module whose settings are NetworkSettings")
    return type(network.__name__, (NetworkModel,), {"architecture": network, "__module__": network.__module__})
