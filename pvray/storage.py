"""Files and folders on a local disk, S3 or any other pyarrow filesystem."""

import json
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from pvray.errors import UserError

_LARGEST_COPY = 5 * 10**9  # that S3 makes by itself


@dataclass(frozen=True)
class Location:
    """An absolute path with forward slashes, or a URI. It holds no connection, so it can be sent to any node."""

    address: str
    options: str = ""
    """The query of a URI, such as `endpoint_override=...`; children inherit it."""

    @classmethod
    def of(cls, place: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(place, Location):
            return place
        text = os.fspath(place).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))
        address, _, options = text.partition("?")
        return cls(address.rstrip("/"), options)

    def __str__(self) -> str:
        return f"{self.address}?{self.options}" if self.options else self.address

    def __truediv__(self, name: str) -> "Location":
        return Location(posixpath.join(self.address, name), self.options)

    @property
    def name(self) -> str:
        return posixpath.basename(self.address)

    @property
    def parent(self) -> "Location":
        return Location(posixpath.dirname(self.address), self.options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    def resolve(self) -> tuple[fs.FileSystem, str]:
        """Return the filesystem and the path within it."""
        if self.is_local:
            return fs.LocalFileSystem(), self.address
        scheme, _, rest = self.address.partition("://")
        host, _, path = rest.partition("/")
        filesystem, root = _connect(
            f"{scheme}://{host}/", _s3_options(self.options) if scheme == "s3" else self.options
        )
        return filesystem, posixpath.join(root, path).rstrip("/")

    def info(self) -> fs.FileInfo:
        filesystem, path = self.resolve()
        try:
            return filesystem.get_file_info(path)
        except OSError as error:
            raise UserError(f"{self}: cannot be reached ({error}). Check the path and your access to it.") from error

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)

    def children(self) -> list["Location"]:
        """List a folder in name order, without hidden entries; a missing folder is empty."""
        filesystem, path = self.resolve()
        found = filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True))
        return [self / name for name in sorted(entry.base_name for entry in found) if not name.startswith(".")]

    def sizes(self) -> dict[str, int]:
        """Return the bytes of each file in a folder, by its name."""
        filesystem, path = self.resolve()
        found = filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True))
        return {entry.base_name: entry.size for entry in found if entry.is_file}

    def read_bytes(self) -> bytes:
        filesystem, path = self.resolve()
        with filesystem.open_input_stream(path, compression=None) as stream:
            return bytes(stream.read())

    def write_bytes(self, content: bytes) -> None:
        self.write_chunks([content])

    def write_chunks(self, chunks: Iterable[bytes]) -> None:
        """Write the file whole or not at all.

        Object stores need the draft too, since a stream that is closed by an error publishes what it has been given.
        """
        filesystem, path = self.resolve()
        draft = posixpath.join(posixpath.dirname(path), f".{uuid.uuid4().hex}.part")
        of_objects = filesystem.type_name in ("s3", "gcs", "abfs")
        if not of_objects:
            filesystem.create_dir(posixpath.dirname(path))
        with _removed_on_failure(filesystem, draft):
            with filesystem.open_output_stream(draft, compression=None) as stream:
                size = sum(map(stream.write, chunks))
            if of_objects:
                _publish(filesystem, draft, path, size)
            else:
                filesystem.move(draft, path)

    def read_json(self) -> Any:
        return json.loads(self.read_bytes())

    def write_json(self, value: object) -> None:
        self.write_bytes(json.dumps(value, indent=1, ensure_ascii=False).encode())

    def read_parquet(self, **selection: Any) -> pd.DataFrame:
        """Read a table; `columns` and `filters` narrow it as in `pyarrow.parquet.read_table`."""
        filesystem, path = self.resolve()
        return pq.read_table(path, filesystem=filesystem, partitioning=None, **selection).to_pandas()

    def write_parquet(self, table: pd.DataFrame) -> None:
        encodings = parquet_encodings(pa.Schema.from_pandas(table, preserve_index=False))
        self.write_bytes(table.to_parquet(compression="zstd", use_dictionary=False, column_encoding=encodings))

    def remove(self) -> None:
        """Delete the file, or the folder with all in it, if there is one."""
        filesystem, path = self.resolve()
        if self.is_folder():
            filesystem.delete_dir(path)
        elif self.exists():
            filesystem.delete_file(path)


def partition(plant: str) -> str:
    """Name a plant's folder. The id is percent-encoded, so it cannot point anywhere else."""
    return f"plant={quote(plant, safe='')}"


def parquet_encodings(schema: pa.Schema) -> dict[str, str]:
    """Choose for numbers and times the encodings under which they compress best."""
    floats = {field.name: "BYTE_STREAM_SPLIT" for field in schema if field.type in (pa.float32(), pa.float64())}
    return floats | {field.name: "DELTA_BINARY_PACKED" for field in schema if pa.types.is_timestamp(field.type)}


def _publish(filesystem: fs.FileSystem, draft: str, path: str, size: int) -> None:
    if size <= _LARGEST_COPY:
        filesystem.copy_file(draft, path)
    else:
        with _removed_on_failure(filesystem, path):
            fs.copy_files(draft, path, source_filesystem=filesystem, destination_filesystem=filesystem)
    filesystem.delete_file(draft)


@contextmanager
def _removed_on_failure(filesystem: fs.FileSystem, path: str) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(OSError):
            filesystem.delete_file(path)
        raise


def _s3_options(options: str) -> str:
    """Apply AWS's variables for the endpoint and region. Without them pyarrow would ask Amazon where a bucket is."""
    env = os.environ
    standard = {
        "endpoint_override": env.get("AWS_ENDPOINT_URL_S3") or env.get("AWS_ENDPOINT_URL"),
        "region": env.get("AWS_REGION") or env.get("AWS_DEFAULT_REGION"),
    }
    custom = standard["endpoint_override"] or "endpoint_override" in options
    return urlencode({key: value for key, value in standard.items() if value and custom} | dict(parse_qsl(options)))


@lru_cache(maxsize=16)
def _connect(root: str, options: str) -> tuple[fs.FileSystem, str]:
    try:
        filesystem, path = fs.FileSystem.from_uri(f"{root}?{options}" if options else root)
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{root}: cannot open this storage ({error}). Check the address and credentials.") from error
    return filesystem, path
