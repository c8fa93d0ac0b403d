"""Mixed precision that needs no loss scaling."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only


@contextmanager
def mixed_precision(network: nn.Module, device_type: str) -> Iterator[None]:
    """Compute in bfloat16, which has float32's range, and keep recurrent layers in float32.

    Under any autocast torch runs cuDNN's LSTMs and GRUs in float16, where small gradients would become zero.
    """
    recurrent = [layer for layer in network.modules() if isinstance(layer, nn.RNNBase | nn.RNNCellBase)]
    for layer in recurrent:
        layer.forward = partial(_in_float32, layer, device_type)
    try:
        with torch.autocast(device_type, torch.bfloat16):
            yield
    finally:
        for layer in recurrent:
            del layer.forward


def _in_float32(layer: nn.Module, device_type: str, *inputs: Any, **named: Any) -> Any:
    inputs, named = tree_map_only(Tensor, lambda x: x.float() if x.is_floating_point() else x, (inputs, named))
    with torch.autocast(device_type, enabled=False):
        return type(layer).forward(layer, *inputs, **named)
