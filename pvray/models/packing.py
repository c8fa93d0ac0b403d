"""Named arrays as safetensors files, for families that are not torch modules."""

import json
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import safetensors.numpy
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]

_MARK = "zstd:"
_ZSTD_LEVEL = 7


class _Compressed(NamedTuple):
    """What a tensor of compressed bytes stands for. It is written as that tensor's name."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @classmethod
    def read(cls, text: str) -> "_Compressed":
        dtype, shape, name = text.removeprefix(_MARK).split(":", 2)
        return cls(name, np.dtype(dtype), tuple(json.loads(shape)))

    def __str__(self) -> str:
        return f"{_MARK}{self.dtype.name}:{list(self.shape)}:{self.name}"

    @property
    def size(self) -> int:
        return prod(self.shape) * self.dtype.itemsize


def pack(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    return safetensors.numpy.save({name: np.ascontiguousarray(array) for name, array in arrays.items()})


def pack_compressed(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Like `pack`, in less space and without loss. The values' first bytes are put together, then their second."""
    tensors, codec = {}, pa.Codec("zstd", _ZSTD_LEVEL)
    for name, array in arrays.items():
        planes = array.ravel().view(np.uint8).reshape(-1, array.itemsize).T.tobytes()
        tensors[str(_Compressed(name, array.dtype, array.shape))] = np.frombuffer(codec.compress(planes), np.uint8)
    return pack(tensors)


def unpack(content: bytes) -> Arrays:
    """Read what `pack` or `pack_compressed` wrote."""
    tensors = safetensors.numpy.load(content)
    if not _is_compressed(content):
        return tensors
    arrays = {}
    for text, tensor in tensors.items():
        array = _Compressed.read(text)
        planes = np.frombuffer(pa.decompress(tensor, array.size, "zstd"), np.uint8).reshape(array.dtype.itemsize, -1)
        arrays[array.name] = planes.T.flatten().view(array.dtype).reshape(array.shape)
    return arrays


def unpacked_size(content: bytes) -> int:
    """Return the size in bytes of any of a model's files, as it would be without `pack_compressed`."""
    if not _is_compressed(content):
        return len(content)
    return sum(_Compressed.read(text).size for text in safetensors.numpy.load(content))


def _is_compressed(content: bytes) -> bool:
    """A safetensors file has eight bytes of length, and then a JSON object with its tensors by name."""
    return content.startswith(f'{{"{_MARK}'.encode(), 8)
