"""Finding and loading the weights of Chronos-2, once for each process."""

import hashlib
import os
import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pvray.errors import UserError
from pvray.values import Value

HUB_NAME = "amazon/chronos-2"
WEIGHTS_VARIABLE = "PVRAY_CHRONOS_WEIGHTS"
"""Names a folder in place of the hub. It is not a setting, because a bundle must not choose what a server loads."""

_FILES = ("config.json", "model.safetensors")
_LOADING = threading.Lock()


class MissingWeights(UserError):
    """The fault lies with the machine and not with the bundle, so the other members can go on."""


class Weights(Value):
    """What a bundle records of them."""

    name: str
    sha256: str


def is_installed() -> bool:
    return find_spec("chronos") is not None


def present_weights(download: bool = True) -> Weights:
    return Weights(name=os.environ.get(WEIGHTS_VARIABLE) or HUB_NAME, sha256=_checksum(_folder(download)))


def load(weights: Weights, device: str, download: bool) -> Any:
    """Return a `Chronos2Pipeline` with exactly these weights."""
    with _LOADING:
        if _checksum(folder := _folder(download)) != weights.sha256:
            raise MissingWeights(
                f"{folder} holds other weights than the run was trained with ({weights.name}, SHA-256 "
                f"{weights.sha256[:12]}). Set {WEIGHTS_VARIABLE} to a folder with those, or train again."
            )
        return _pipeline(folder, device)


def _folder(download: bool) -> Path:
    if not is_installed():
        raise MissingWeights("chronos-2 needs an extra. Install it with: pip install '.[chronos]' in a clone of pvray")
    if named := os.environ.get(WEIGHTS_VARIABLE):
        if lacking := [file for file in _FILES if not Path(named, file).is_file()]:
            raise MissingWeights(f"{WEIGHTS_VARIABLE} names {named}, which has no {lacking[0]}.")
        return Path(named)
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    found = [try_to_load_from_cache(HUB_NAME, file) for file in _FILES]
    if all(isinstance(path, str) for path in found):
        return Path(str(found[0])).parent
    advice = f"Set {WEIGHTS_VARIABLE} to a folder with its {' and '.join(_FILES)}."
    if not download:
        raise MissingWeights(f"{HUB_NAME} is not on this machine. {advice}")
    try:
        paths = [hf_hub_download(HUB_NAME, file) for file in _FILES]
    except Exception as error:  # the hub's errors have no common base, and change with its HTTP library
        raise MissingWeights(f"{HUB_NAME} could not be downloaded ({type(error).__name__}). {advice}") from error
    return Path(paths[0]).parent


@cache
def _checksum(folder: Path) -> str:
    digest = hashlib.sha256()
    for name in _FILES:
        with (folder / name).open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


@cache
def _pipeline(folder: Path, device: str) -> Any:
    from chronos import Chronos2Pipeline
    from transformers.utils import logging

    logging.disable_progress_bar()
    try:
        return Chronos2Pipeline.from_pretrained(folder, device_map=device, use_safetensors=True)
    except Exception as error:
        raise MissingWeights(f"{folder} does not hold Chronos-2 ({type(error).__name__}). Fetch it again.") from error
