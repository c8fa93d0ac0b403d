"""The SQLite file that holds a served run's state. docs/serving.md describes its format."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from pvray.errors import UserError

FORMAT = 1
FILE = "store.sqlite"

_BUSY_SECONDS = 5
_TABLES = (
    """releases (
        id INTEGER PRIMARY KEY, at TEXT NOT NULL, action TEXT NOT NULL, version TEXT NOT NULL
    )""",
    """readings (
        plant TEXT NOT NULL, grid TEXT NOT NULL, kind TEXT NOT NULL, start INTEGER NOT NULL,
        names TEXT NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (plant, grid, kind, start)
    )""",
    """forecasts (
        plant TEXT NOT NULL, issued_at INTEGER NOT NULL, version TEXT NOT NULL,
        grid TEXT NOT NULL, start INTEGER NOT NULL, complete_at INTEGER NOT NULL,
        names TEXT NOT NULL, data BLOB NOT NULL, answer BLOB NOT NULL,
        PRIMARY KEY (plant, issued_at)
    )""",
    """errors (
        plant TEXT NOT NULL, issued_at INTEGER NOT NULL, model TEXT NOT NULL,
        version TEXT NOT NULL, complete_at INTEGER NOT NULL,
        targets INTEGER NOT NULL, absolute REAL NOT NULL, squared REAL NOT NULL,
        bounded INTEGER NOT NULL, covered INTEGER NOT NULL,
        PRIMARY KEY (plant, issued_at, model)
    ) WITHOUT ROWID""",
    """tallies (
        plant TEXT NOT NULL, issued_at INTEGER NOT NULL, version TEXT NOT NULL, complete_at INTEGER NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (plant, issued_at)
    ) WITHOUT ROWID""",
)


class Database:
    """Any number of threads and processes on one machine may use the same file."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / FILE
        self._local = threading.local()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._set_up()
        except (OSError, sqlite3.Error) as error:
            raise UserError(f"{self.file}: cannot use this store ({error}). Choose another --state.") from None

    def rows(self, statement: str, *values: object) -> list[Any]:
        return self._connection().execute(statement, values).fetchall()

    @contextmanager
    def transaction(self, *, flush: bool = True) -> Iterator[None]:
        """A commit outlives the process in any case, and with `flush` a power cut too."""
        connection = self._connection()
        connection.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
        connection.execute("BEGIN IMMEDIATE")
        with connection:
            yield

    def _connection(self) -> sqlite3.Connection:
        if not hasattr(self._local, "connection"):
            self._local.connection = sqlite3.connect(self.file, timeout=_BUSY_SECONDS, isolation_level=None)
        return self._local.connection

    def _set_up(self) -> None:
        ((found,),) = self.rows("PRAGMA user_version")
        if found > FORMAT:
            raise UserError(f"{self.file} has the newer format {found}; this pvray reads {FORMAT}. Upgrade pvray.")
        if found == 0:
            # A change of journal mode fails at once, without waiting, if another replica is making it too.
            with FileLock(self.file.with_suffix(".lock")):
                self.rows("PRAGMA journal_mode = WAL")
                with self.transaction():
                    for table in _TABLES:
                        self.rows(f"CREATE TABLE IF NOT EXISTS {table}")
                    self.rows(f"PRAGMA user_version = {FORMAT}")
