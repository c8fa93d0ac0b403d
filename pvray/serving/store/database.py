"""A served run's store, in SQLite or PostgreSQL. Every statement is written once, for both."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Executable, Table
from sqlalchemy.exc import SQLAlchemyError

from pvray.errors import UserError
from pvray.serving.store import migrations
from pvray.serving.store.backends import Backend, Postgres, Sqlite
from pvray.serving.store.schema import FORMAT

_REST_SECONDS = 1.0


class StoreError(Exception):
    """The store cannot be used just now. The message holds no password."""


class Database:
    """It connects, and migrates, when it is first used, so a replica can start while its database is down."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.name = backend, backend.name
        self._local, self._is_current = threading.local(), False
        self._upserts: dict[Table, Executable] = {}
        self._outage = (0.0, "")
        self.write_failure = ""
        """Why the last transaction failed, until one has written again. A full disk can still be read."""

    @classmethod
    def in_folder(cls, folder: Path) -> "Database":
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"{folder}: cannot keep a store there ({error}). Choose another --state.") from None
        return cls(Sqlite(folder))

    @classmethod
    def at(cls, url: str, run: str) -> "Database":
        return cls(Postgres(url, run))

    def close(self) -> None:
        self._backend.engine.dispose()

    def rows(self, statement: Executable, **values: object) -> Sequence[Any]:
        with self.connection() as connection:
            return connection.execute(statement, values).all()

    def value(self, statement: Executable, **values: object) -> Any:
        """Return the first column of the first row, or None."""
        with self.connection() as connection:
            return connection.scalar(statement, values)

    def change(self, statement: Executable, **values: object) -> int:
        """Return the number of rows that it changed."""
        with self.connection() as connection:
            return connection.execute(statement, values).rowcount

    def put(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
        """Write whole rows, in place of those with the same keys."""
        if table not in self._upserts:
            insert = self._backend.insert(table)
            others = {column.name: insert.excluded[column.name] for column in table.c if not column.primary_key}
            self._upserts[table] = (
                insert.on_conflict_do_update(index_elements=table.primary_key, set_=others)
                if others
                else insert.on_conflict_do_nothing()
            )
        if rows:
            self._local.has_written = True
            with self.connection() as connection:
                connection.execute(self._upserts[table], list(rows))

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Keep one connection for all that this thread does in the block."""
        held = getattr(self._local, "connection", None)
        with self._failing_as_store_error():
            if held is not None:
                yield held
                return
            self._migrate()
            with self._connect() as connection:
                self._local.connection = connection
                try:
                    yield connection
                finally:
                    self._local.connection = None

    @contextmanager
    def transaction(self, plants: Iterable[str] = (), *, flush: bool = True) -> Iterator[None]:
        """Write these plants' rows alone. A commit outlives the process, and with `flush` a power cut too."""
        self._local.has_written = False
        try:
            with self.connection() as connection, self._atomically(connection, plants, flush):
                yield
        except StoreError as error:
            self.write_failure = str(error) if self._local.has_written else self.write_failure
            raise
        if self._local.has_written:
            self.write_failure = ""

    @contextmanager
    def exclusive(self, name: str, *, wait: bool = True) -> Iterator[bool]:
        """Hold a lock against every process that uses this store, and say whether it was to be had."""
        with self.connection():  # fails at once during an outage
            pass
        with self._failing_as_store_error(), self._backend.exclusive(name, wait) as held:
            yield held

    def _connect(self) -> Connection:
        """After a failure it rests, so that not every request has to wait for a host that does not answer."""
        until, reason = self._outage
        if time.monotonic() < until:
            raise StoreError(reason)
        try:
            return self._backend.engine.connect()
        except SQLAlchemyError as error:
            self._outage = (time.monotonic() + _REST_SECONDS, self._reason(error))
            raise

    @contextmanager
    def _atomically(self, connection: Connection, plants: Iterable[str], flush: bool) -> Iterator[None]:
        connection.commit()  # SQLAlchemy takes earlier reads for the start of a transaction
        with connection.begin():
            self._backend.begin(connection, plants, flush)
            yield

    def _migrate(self) -> None:
        if self._is_current:
            return
        with self._connect() as connection:
            if self._format(connection) < FORMAT:
                with self._backend.exclusive("store", True):
                    self._backend.prepare(connection)
                    if (found := self._format(connection)) < FORMAT:
                        with self._atomically(connection, (), True):
                            migrations.upgrade(connection, found)
                            self._backend.mark(connection, FORMAT)
        self._is_current = True

    def _format(self, connection: Connection) -> int:
        if (found := self._backend.format(connection)) > FORMAT:
            raise UserError(f"{self.name} has the newer format {found}; this pvray reads {FORMAT}. Upgrade pvray.")
        return found

    @contextmanager
    def _failing_as_store_error(self) -> Iterator[None]:
        try:
            yield
        except SQLAlchemyError as error:
            raise StoreError(self._reason(error)) from None

    def _reason(self, error: SQLAlchemyError) -> str:
        reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        password = self._backend.engine.url.password
        return reason.replace(password, "***") if password else reason
