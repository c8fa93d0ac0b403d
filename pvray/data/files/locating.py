"""Find the files behind a path, and get at their bytes."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa

from pvray.cells import limits
from pvray.cells.archives import data_files
from pvray.errors import UserError
from pvray.storage import Location

_CHUNK = 2**22
_GLOB = re.compile(r"[*?\[]")


class File(NamedTuple):
    """One version of a file, and so a key for caches."""

    location: Location
    size: int
    modified: int | None

    def __str__(self) -> str:
        return self.location.address


def find_files(path: str) -> list[File]:
    """List the files that a file name, a folder or a glob stands for, in name order."""
    place = Location.of(path)
    with _storage_errors(path):
        matches = [place] if place.exists() else _matches(place)
        found = [file for match in matches for file in (_data_files(match) if match.is_folder() else [match])]
        if not found:
            problem = "this folder holds no data files" if matches else "no such file"
            raise UserError(f"{path}: {problem}. Check the path.")
        if len(found) > limits.MAX_FILES:
            raise UserError(f"{path}: {len(found):,} files are more than the limit of {limits.MAX_FILES:,}. Join them.")
        files = [File(location, (info := location.info()).size or 0, info.mtime_ns) for location in found]
    for file in files:
        limits.check_bytes(str(file), file.size)
    return files


def read_content(file: File, most: int | None = None) -> bytes:
    """Return a file's bytes, or the first `most` of them as they lie on disk."""
    with _storage_errors(str(file)), _open(file) as stream:
        return bytes(stream.read(file.size if most is None else min(most, file.size)))


@lru_cache(maxsize=4096)
def digest(file: File) -> bytes:
    """Return the SHA-256 of a file's content."""
    hashed = hashlib.sha256()
    with _storage_errors(str(file)), _open(file) as stream:
        while chunk := stream.read(_CHUNK):
            hashed.update(chunk)
    return hashed.digest()


def _open(file: File) -> pa.NativeFile:
    filesystem, path = file.location.resolve()
    return filesystem.open_input_stream(path, compression=None)


def _matches(pattern: Location) -> list[Location]:
    if not _GLOB.search(pattern.address) or pattern.exists():
        return [pattern] if pattern.exists() else []
    folders = [folder for folder in _matches(pattern.parent) if folder.is_folder()]
    if pattern.name == "**":
        return [below for folder in folders for below in _folders(folder)]
    return [child for folder in folders for child in folder.children() if fnmatchcase(child.name, pattern.name)]


def _folders(folder: Location) -> list[Location]:
    return [folder, *(below for child in folder.children() if child.is_folder() for below in _folders(child))]


def _data_files(folder: Location) -> list[Location]:
    children = [child for below in _folders(folder) for child in below.children()]
    names = set(data_files([child.name for child in children]))
    return [child for child in children if child.name in names and not child.is_folder()]


@contextmanager
def _storage_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise UserError(f"{name}: cannot be read ({error}). Check the path and its permissions.") from error
