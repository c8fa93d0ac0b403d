"""Tensors as safetensors files."""

from collections.abc import Mapping

import safetensors.torch
import torch
from torch import Tensor, nn

_FILE = "weights.safetensors"


def pack_tensors(tensors: Mapping[str, Tensor]) -> bytes:
    # Copies, because safetensors refuses tensors that share memory, as a recurrent layer's do on a GPU.
    copies = {name: t.detach().cpu().clone(memory_format=torch.contiguous_format) for name, t in tensors.items()}
    return safetensors.torch.save(copies)


def dump_weights(module: nn.Module) -> dict[str, bytes]:
    return {_FILE: pack_tensors(module.state_dict())}


def restore_weights(module: nn.Module, files: Mapping[str, bytes]) -> None:
    module.load_state_dict(safetensors.torch.load(files[_FILE]))
    module.eval()


def count_weights(module: nn.Module) -> int:
    return sum(weights.numel() for weights in module.parameters())
