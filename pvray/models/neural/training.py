"""The one training loop: AdamW on a cosine schedule, ending on a moving average of the weights."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from pvray.arrays import Ints
from pvray.models.contract import Job
from pvray.models.neural.precision import mixed_precision
from pvray.models.neural.replicas import Replicas
from pvray.models.neural.settings import TrainingSettings
from pvray.models.neural.tensor_files import pack_tensors

_LEAST_UPDATES = 20
_LEAST_BATCHES = 8
_LEGS = 4
_WARM_UP = 0.05
_FINAL_RATE = 0.05
_AVERAGE_EVERY = 4
_AVERAGE_OVER = 0.15
_PROGRESS_SECONDS = 0.5
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.98, "eps": 1e-8, "amsgrad": False, "maximize": False}

BatchLoss = Callable[[nn.Module, Ints, float], Tensor]
"""From the module to call, the positions of a batch's examples and the share of the training done."""


class Plan(NamedTuple):
    """How long to train. All replicas have the same one."""

    updates: int
    batch_size: int

    @classmethod
    def of(cls, settings: TrainingSettings, examples: int, job: Job, largest_batch: int | None = None) -> "Plan":
        each = Replicas.of(job).total(examples) // job.replicas
        # A short history gets small batches, or its epochs would hold too few updates to learn anything.
        size = max(min(settings.batch_size, largest_batch or each, each // _LEAST_BATCHES), min(each, 2), 1)
        updates = min(settings.epochs * math.ceil(each / size), settings.max_updates)
        return cls(job.scaled(updates, least=_LEAST_UPDATES), size)


@contextmanager
def session(job: Job, seed: int) -> Iterator[None]:
    """Give a fit its threads and its own random numbers, and hand torch back as it was."""
    threads, device = torch.get_num_threads(), torch.device(job.device)
    torch.set_num_threads(job.threads)
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.enable_grad():
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def train(
    module: nn.Module, loss: BatchLoss, examples: int, plan: Plan, settings: TrainingSettings, job: Job, seed: int
) -> None:
    """Fit `module`, which is on the job's device, and leave it ready to forecast."""
    replicas = Replicas.of(job)
    state = _TrainingState(module, settings.weight_decay)
    first = state.restore(job.resume) if job.resume else 0
    shared = replicas.share_gradients(module.train())
    batches = _shuffled(examples, plan, np.random.default_rng([seed, replicas.rank]))
    # Older GPUs stay with float32.
    mixed = replicas.device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    leg, reported = math.ceil(plan.updates / _LEGS), time.monotonic()

    for update in range(first, plan.updates):
        if update % leg == 0:
            if job.checkpoint and update > first:
                job.checkpoint(state.dump(update))
            # Seeding each leg lets a resumed fit end on the same weights as an unbroken one.
            torch.manual_seed(int(np.random.default_rng([seed, replicas.rank, update]).integers(2**63)))
        done = (update + 0.5) / plan.updates
        with mixed_precision(module, replicas.device.type) if mixed else nullcontext():
            error = loss(shared, batches[update], done)
        error.backward()
        if settings.clip_norm:
            nn.utils.clip_grad_norm_(state.weights, settings.clip_norm)
        state.step(settings.learning_rate * _rate(done))
        if (plan.updates - 1 - update) % _AVERAGE_EVERY == 0:
            state.average_in(min(_AVERAGE_EVERY / (_AVERAGE_OVER * (update + 1)), 1))
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            job.progress(done)
            reported = time.monotonic()

    state.adopt_average()
    replicas.equalise(module.eval())
    job.progress(1)


def _rate(done: float) -> float:
    return min(done / _WARM_UP, 1) * (_FINAL_RATE + (1 - _FINAL_RATE) * (1 + math.cos(math.pi * done)) / 2)


def _shuffled(examples: int, plan: Plan, random: np.random.Generator) -> Ints:
    """[update, example], epoch after epoch."""
    needed = plan.updates * plan.batch_size
    order = np.concatenate([random.permutation(examples) for _ in range(math.ceil(needed / examples))])
    return order[:needed].reshape(plan.updates, plan.batch_size)


class _TrainingState:
    """All that changes in training: the weights, their average and AdamW's moments.

    The optimiser's kernel is called directly. Its class adds to every update of a small network, and imports torch's
    compiler, which takes seconds.
    """

    def __init__(self, module: nn.Module, weight_decay: float) -> None:
        self.module, self.weight_decay = module, weight_decay
        self.weights: list[Tensor] = [weights for weights in module.parameters() if weights.requires_grad]
        self.average = [weights.detach().clone() for weights in self.weights]
        self.means = [torch.zeros_like(weights) for weights in self.weights]
        self.squares = [torch.zeros_like(weights) for weights in self.weights]
        self.steps = self.weights[0].new_zeros(())

    @torch.no_grad()
    def step(self, rate: float) -> None:
        rows = zip(self.weights, self.means, self.squares, strict=True)
        used = [(weights, weights.grad, *rest) for weights, *rest in rows if weights.grad is not None]
        weights, gradients, means, squares = map(list, zip(*used, strict=True))
        steps = [self.steps.add_(1)] * len(weights)
        torch._fused_adamw_(
            weights, gradients, means, squares, [], steps, lr=rate, weight_decay=self.weight_decay, **_ADAM
        )
        for tensor in weights:
            tensor.grad = None

    @torch.no_grad()
    def average_in(self, share: float) -> None:
        for average, weights in zip(self.average, self.weights, strict=True):
            average.lerp_(weights, share)

    @torch.no_grad()
    def adopt_average(self) -> None:
        for average, weights in zip(self.average, self.weights, strict=True):
            weights.copy_(average)

    def dump(self, update: int) -> bytes:
        return pack_tensors(self._tensors() | {"update": torch.tensor([update])})

    def restore(self, content: bytes) -> int:
        """Take back what `dump` returned, and return the update to go on with."""
        saved = safetensors.torch.load(content)
        for name, tensor in self._tensors().items():
            tensor.copy_(saved[name])
        return int(saved["update"])

    def _tensors(self) -> dict[str, Tensor]:
        lists = {"average": self.average, "means": self.means, "squares": self.squares}
        own = {f"{name}/{at}": tensor for name, tensors in lists.items() for at, tensor in enumerate(tensors)}
        return own | {"steps": self.steps} | self.module.state_dict()
