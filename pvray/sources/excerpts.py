"""The recent end of a plant's files, so that reading them takes no longer as they grow.

An excerpt is a guess about where the recent rows are. Whoever reads it must check that it has them.
"""

import posixpath
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from pvray.data.files.locating import File
from pvray.storage import Location

_TEXT = re.compile(r".*\.(csv|tsv|txt|dat|jsonl|ndjson)", re.IGNORECASE)
_HEAD_BYTES = 1 << 14


def ends_with_a_line(file: File) -> bool | None:
    """Whether a text file's last line is complete; None for any other file."""
    if not _TEXT.fullmatch(file.location.name) or file.size < 2:
        return None
    end = _read(file, file.size - 2, 2)
    return None if b"\0" in end else end.endswith((b"\n", b"\r"))


def write_excerpt(
    files: Sequence[File], changed: Collection[File], unfinished: Collection[File], size: int, to: Path
) -> None:
    """Copy the files that changed, and the newest others up to `size` bytes, each with no more than that of its end.

    Those in `unfinished` lose their last line, which is still being written.
    """
    root, total = posixpath.commonpath([file.location.parent.address for file in files]), 0
    for file in sorted(files, key=lambda file: (file.modified or 0, str(file)), reverse=True):
        if total < size or file in changed:
            total += file.size
            content = _head_and_tail(file, size)
            copy = to / posixpath.relpath(posixpath.normpath(file.location.address), root)
            Location.of(copy).write_bytes(content[: content.rfind(b"\n") + 1] if file in unfinished else content)


def _head_and_tail(file: File, size: int) -> bytes:
    if file.size <= size + _HEAD_BYTES or ends_with_a_line(file) is None:
        return _read(file, 0, file.size)
    head, tail = _read(file, 0, _HEAD_BYTES), _read(file, file.size - size, size)
    return head[: head.rfind(b"\n") + 1] + tail[tail.find(b"\n") + 1 :]


def _read(file: File, offset: int, count: int) -> bytes:
    filesystem, path = file.location.resolve()
    with filesystem.open_input_file(path) as stream:
        return stream.read_at(count, offset)
