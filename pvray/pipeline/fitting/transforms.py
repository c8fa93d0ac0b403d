"""Costly transforms such as ICEEMDAN, spread over Ray Data and cached by the content of their input."""

import hashlib
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.schedule import DAY
from pvray.features.windows import Windows
from pvray.models.contract import Spec, Transform
from pvray.models.member import Recipe
from pvray.models.packing import pack, unpack
from pvray.storage import Location

_CHUNK_SECONDS = 10 * DAY

Mapper = Callable[[Callable[[Floats], None], list[Floats]], Iterable[None]]


def attach_transforms(
    windows: Windows, recipes: Iterable[Recipe], spec: Spec, cache: Location, mapper: Mapper = map
) -> None:
    """Give `windows` the transforms that these recipes need. What is not cached is computed through `mapper`."""
    for recipe in recipes:
        if (transform := recipe.build(spec).transform()) and len(windows):
            windows.derive(transform.name, partial(_cached, transform, cache / "transforms", mapper))


def _cached(transform: Transform, folder: Location, mapper: Mapper, windows: Windows) -> Floats:
    # Chunks follow plants and the calendar, so that different selections of windows share most of them.
    chunk = np.unique(np.stack([windows.plant, windows.issued_at // _CHUNK_SECONDS]), axis=1, return_inverse=True)[1]
    order = np.argsort(chunk, kind="stable")
    groups: list[Ints] = np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1)
    inputs = [np.ascontiguousarray(windows[group].past(transform.lookback)[..., 0]) for group in groups]
    missing = [power for power in inputs if not _file(transform, folder, power).exists()]
    list(mapper(partial(_compute, transform, folder), missing))
    results = [unpack(_file(transform, folder, power).read_bytes())["result"] for power in inputs]
    return np.concatenate(results)[np.argsort(order)]


def _compute(transform: Transform, folder: Location, power: Floats) -> None:
    _file(transform, folder, power).write_bytes(pack({"result": transform.apply(power)}))


def _file(transform: Transform, folder: Location, power: Floats) -> Location:
    return folder / f"{hashlib.sha256(transform.name.encode() + power.tobytes()).hexdigest()}.safetensors"
