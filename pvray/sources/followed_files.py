"""Following a plant's files. They are read only when one has changed, and of a file that has grown only the end."""

import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pvray.data.files.locating import File, find_files, read_content
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.site import Site
from pvray.sources.contract import Contribution
from pvray.sources.excerpts import ends_with_a_line, write_excerpt
from pvray.sources.followed import FollowedTables, last_measured, trimmed
from pvray.storage import Location

_SMALL_BYTES = 1 << 16
_LAST_LINES_CHECKED = 16
_BLOCK_BYTES = 1 << 12

Versions = Mapping[str, list[File]]
"""The files behind each of a plant's paths."""


class FileRound:
    """Within a round, a file that plants share is looked up and cut once."""

    def __init__(self) -> None:
        self.number = 0
        self._found: dict[str, list[File]] = {}
        self._excerpts: dict[object, str] = {}
        self._scratch = Path(tempfile.mkdtemp(prefix="pvray-"))

    def end(self) -> None:
        self._found, self._excerpts, self.number = {}, {}, self.number + 1
        for excerpt in self._scratch.iterdir() if self._scratch.exists() else ():
            shutil.rmtree(excerpt)

    def close(self) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)

    def find(self, path: str) -> list[File]:
        if path not in self._found:
            self._found[path] = find_files(path)
        return self._found[path]

    def excerpt(self, path: str, changed: set[File], unfinished: set[File], size: int) -> str:
        """Return the path of a copy with about `size` bytes of the files' ends, or the path itself if that will do."""
        files = self.find(path)
        if sum(file.size for file in files) <= size and unfinished.isdisjoint(files):
            return path
        key = (path, size, frozenset(changed.intersection(files)), frozenset(unfinished.intersection(files)))
        if key not in self._excerpts:
            # Every round uses the same names, so that an excerpt takes its predecessor's place in the caches.
            folder = self._scratch / hashlib.sha256(path.encode()).hexdigest()[:16]
            folder /= str(len(list(folder.glob("*"))))
            write_excerpt(files, changed, unfinished, size, folder)
            self._excerpts[key] = f"{folder}/{files[0].location.name if len(files) == 1 else ''}"
        return self._excerpts[key]


class _Head(NamedTuple):
    """All of a file but its last days. While that stays as it is, nothing old has been corrected."""

    size: int
    digest: bytes


class FollowedFiles(FollowedTables):
    kind, subject = "files", "A file"

    def __init__(self, plant: Plant, site: Site, files: FileRound, recent_seconds: int) -> None:
        """`recent_seconds` is how far back most reads will go."""
        super().__init__(plant, site)
        self._files, self._recent_seconds = files, recent_seconds
        self._versions: Versions = {}
        """Those that were last read."""
        self._suspect: Versions = {}
        """Those that looked half written, in the round `_suspect_since`."""
        self._suspect_since = 0
        self._line_ended: set[Location] = set()
        """The files that last ended with a line's end, as their writer evidently leaves them."""
        self._heads: dict[Location, _Head] = {}
        self._recent_bytes: dict[str, int] = {}
        self._excerpt_bytes: dict[str, int] = {}

    def _update(self, since: int) -> Contribution:
        versions = {path: self._files.find(path) for path in self.plant.files()}
        if versions == self._versions and since >= self._since:
            return self._recent
        changed = {file for path, files in versions.items() for file in set(files) - set(self._versions.get(path, ()))}
        last_written = sorted(changed, key=lambda file: file.modified or 0)[-_LAST_LINES_CHECKED:]
        ends = {file: ends_with_a_line(file) for file in last_written}
        # A file that is the same in a later round was not caught in the middle of being written.
        is_settled = versions == self._suspect and self._files.number > self._suspect_since
        unfinished = {file for file, ended in ends.items() if ended is False and file.location in self._line_ended}
        if is_settled:
            unfinished = set()

        read = self._read_ends(changed, unfinished, since) or self._read_whole(versions, unfinished, since)
        if last_measured(read) < last_measured(self._recent) and not is_settled:
            self._suspect, self._suspect_since = versions, self._files.number
            return self._warned(
                f"{self.plant.path} ends earlier than it did, as if half written, so its last state is used."
            )
        self._keep(read, since)
        self._since = since
        if unfinished:
            self._suspect, self._suspect_since = versions, self._files.number
            return self._warned(f"{min(map(str, unfinished))} is still being written, so its last line is left out.")

        self._versions, self.has_been_read = versions, True
        untouched = {file.location for files in versions.values() for file in files if file not in changed}
        self._line_ended = self._line_ended & untouched | {file.location for file, ended in ends.items() if ended}
        self._note_heads(changed)
        return read

    def _read_whole(self, versions: Versions, unfinished: set[File], since: int) -> Contribution:
        """Read every row, and work out how much of the files' ends will do from now on."""
        sizes = {path: sum(file.size for file in files) for path, files in versions.items()}
        plant = self.plant.relocated(lambda path: self._files.excerpt(path, set(), unfinished, sizes[path]))
        read = self._load(plant, since)
        share = self._recent_seconds / self.site.step_seconds / max(len(read.measured.time), 1)
        self._recent_bytes = {path: int(size * share) for path, size in sizes.items()}
        for path, size in self._recent_bytes.items():
            # A power of two, so that plants that share a file mostly share its excerpt.
            self._excerpt_bytes.setdefault(path, 1 << max(int(1.2 * size), _SMALL_BYTES).bit_length())
        return read

    def _read_ends(self, changed: set[File], unfinished: set[File], since: int) -> Contribution | None:
        """Read the files' ends, if nothing before them has changed and they repeat all that was known of late."""
        if since < self._since or not last_measured(self._recent):
            return None
        known = [file for file in changed if file.location in self._heads]
        if any(_head(file, self._heads[file.location].size) != self._heads[file.location] for file in known):
            return None
        try:
            plant = self.plant.relocated(
                lambda path: self._files.excerpt(path, changed, unfinished, self._excerpt_bytes[path])
            )
            read = trimmed(self._load(plant, since), self.site, since)
        except UserError:  # the whole file will say what is wrong, and on which line
            return None
        if not _repeats(read, self._recent, self.site):
            self._excerpt_bytes = {path: min(2 * size, 1 << 40) for path, size in self._excerpt_bytes.items()}
            return None
        fills_the_past = len(known) < len(changed) and last_measured(read) == last_measured(self._recent)
        return None if fills_the_past else read

    def _note_heads(self, changed: set[File]) -> None:
        heads = {}
        for path, files in self._versions.items():
            # Half of the recent days, so that a correction after the head is sure to lie within them.
            tail = self._recent_bytes[path] // 2 if len(files) == 1 else _BLOCK_BYTES
            for file in files:
                size = max(file.size - tail, 0)
                heads[file.location] = _head(file, size) if file in changed else self._heads[file.location]
        self._heads = heads


def _head(file: File, size: int) -> _Head:
    return _Head(size, _digest(file, size))


@lru_cache(maxsize=256)
def _digest(file: File, size: int) -> bytes:
    return hashlib.sha256(read_content(file, size) if size else b"").digest()


def _repeats(new: Contribution, old: Contribution, site: Site) -> bool:
    """The last measured steps are not compared: they may have been read before all their samples were there."""
    first = int(old.measured.time[0])
    count = max((last_measured(old) - first) // site.step_seconds - 1, 0)
    before, after = (read.measured.on(first, site.step_seconds, count) for read in (old, new))
    for name, values in before.items():
        if not (np.isclose(after.get(name, np.nan), values) | np.isnan(values)).all():
            return False
    for name, runs in old.forecasts.items():
        if name not in new.forecasts or not runs.index.isin(new.forecasts[name].index).all():
            return False
    return last_measured(new) >= last_measured(old)
