"""neuralforecast's architectures as plain modules under our training loop."""

import logging
import os
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor, nn

from pvray.models.neural.batch import Batch, Shape
from pvray.models.neural.settings import Count, NetworkSettings
from pvray.models.settings import Between, OneOf


class StockSettings(NetworkSettings):
    layers: Annotated[Count, Between(1, 3)] = 2
    units: Annotated[Count, OneOf(32, 64, 128)] = 64
    covariates: Annotated[Count, OneOf(4, 8, 16)] = 8
    """How many learned series carry the weather and the plant's state into the network."""


@contextmanager
def _random_states_kept() -> Iterator[None]:
    """Undo what Lightning's `seed_everything` does: three generators, and the variables that it sets."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    unset = {"PL_GLOBAL_SEED", "PL_SEED_WORKERS"} - os.environ.keys()
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        for name in unset:
            os.environ.pop(name, None)


def stock_network(name: str, shape: Shape, **options: Any) -> nn.Module:
    """Build one of `neuralforecast.models` with our horizon, lookback and number of outputs."""
    from neuralforecast import models  # takes seconds
    from neuralforecast.common._modules import PositionalEmbedding
    from neuralforecast.losses.pytorch import MQLoss

    logging.getLogger("lightning_fabric.utilities.seed").setLevel(logging.WARNING)  # it announces each seed
    # The loss is never called: it only tells the architecture how many outputs a step has.
    loss = MQLoss(quantiles=[(at + 0.5) / shape.outputs for at in range(shape.outputs)])
    # The constructor seeds Python, numpy and torch for the whole process, so its seed is drawn from ours.
    options["random_seed"] = int(torch.randint(2**31, ()))
    with _random_states_kept(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Initializing zero-element tensors")  # layers for inputs that we do not give
        network: nn.Module = getattr(models, name)(h=shape.steps, input_size=shape.lookback, loss=loss, **options)
    # A table of 5,000 positions is the same in every network, and outweighs a small one's weights, so it is not stored.
    for module in network.modules():
        if isinstance(module, PositionalEmbedding):
            module.register_buffer("pe", module.pe, persistent=False)
    return network


class Adapter(nn.Module):
    """Give an architecture power as its series, and all other inputs as a few learned covariates.

    The architectures differ in which kinds of input they take, and TFT's cost grows with each variable. Covariates
    that span past and future are the one kind they share, so with these all of them see the same information.
    """

    def __init__(self, name: str, shape: Shape, settings: StockSettings, **options: Any) -> None:
        super().__init__()
        covariates = settings.covariates
        self.past = nn.Linear(shape.past, covariates)
        self.future = nn.Linear(shape.future, 4 * covariates)
        self.static = nn.Sequential(nn.Dropout(settings.dropout), nn.Linear(shape.static, 4 * covariates, bias=False))
        self.narrow = nn.Sequential(nn.SiLU(), nn.Linear(4 * covariates, covariates))
        self.network = stock_network(name, shape, futr_exog_list=list(map(str, range(covariates))), **options)

    def covariates(self, batch: Batch) -> Tensor:
        """[window, lookback + step, covariate]"""
        future = self.narrow(self.future(batch.future) + self.static(batch.static)[:, None])
        return torch.cat([self.past(batch.past), future], 1)

    def forward(self, batch: Batch) -> Tensor:
        series = {"insample_y": batch.past[..., :1], "insample_mask": 1 - batch.past[..., -1:]}
        return self.network(series | {"futr_exog": self.covariates(batch), "hist_exog": None, "stat_exog": None})
