"""Keep parsed files in memory, because many plants may share one."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock

from pvray.data.files.locating import File
from pvray.data.raw_table import RawTable

_FEWEST_FILES = 4
_FIRST_BYTES = 2**27
_MOST_BYTES = 2**30


class TableCache:
    """Drops what was used longest ago.

    A file for each plant is read once, so the room starts small. It grows by each file that had to be parsed again.
    """

    def __init__(self, room: int = _FIRST_BYTES, most: int = _MOST_BYTES) -> None:
        self._room, self._most, self._held = room, most, 0
        self._entries: OrderedDict[Hashable, tuple[File, list[RawTable], int]] = OrderedDict()
        self._dropped: dict[Hashable, File] = {}
        self._lock = Lock()

    def get(self, file: File, options: Hashable, parse: Callable[[], list[RawTable]]) -> list[RawTable]:
        # A file's new version takes the place of its old one.
        key = (file.location, options)
        with self._lock:
            if (entry := self._entries.get(key)) and entry[0] == file:
                self._entries.move_to_end(key)
                return entry[1]
        tables = parse()
        size = sum(column.cells.nbytes for table in tables for column in table.columns.values())
        with self._lock:
            if self._dropped.pop(key, None) == file:
                self._room = min(self._room + size, self._most)
            self._held += size - self._entries.pop(key, (file, [], 0))[2]
            self._entries[key] = (file, tables, size)
            while self._held > self._room and len(self._entries) > _FEWEST_FILES:
                oldest, (self._dropped[oldest], _, freed) = self._entries.popitem(last=False)
                self._held -= freed
        return tables
