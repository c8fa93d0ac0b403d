"""What differs between SQLite and PostgreSQL: connecting, locking, and where the format is written."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, inspect, make_url, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from pvray.errors import UserError

FILE = "store.sqlite"

_BUSY_SECONDS = 5
# Transactions are begun by hand, so that a read costs one round trip and SQLite takes its write lock at the start.
_ENGINE = {"isolation_level": "AUTOCOMMIT", "hide_parameters": True}
# Either side gives a silent connection up within half a minute, which also frees the locks of a lost node.
_CLIENT = {"connect_timeout": 3, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 10_000}
_SESSION = {"tcp_keepalives_idle": 10, "tcp_keepalives_interval": 5, "tcp_keepalives_count": 3, "lock_timeout": 30_000}
_SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")
_LONGEST_NAME = 63


class Backend(Protocol):
    engine: Engine
    name: str
    """For messages. It holds no password."""

    def insert(self, table: Any) -> Any:
        """Return an insert that can say what to do on a conflict."""

    def begin(self, connection: Connection, plants: Iterable[str], flush: bool) -> None:
        """Begin a transaction in which nobody else writes these plants' rows."""

    def exclusive(self, name: str, wait: bool) -> AbstractContextManager[bool]:
        """Hold a lock that ends with its process, and say whether it was to be had."""

    def format(self, connection: Connection) -> int:
        """Return the store's format, which is 0 if it is empty."""

    def prepare(self, connection: Connection) -> None:
        """Do what must come before a migration, outside its transaction."""

    def mark(self, connection: Connection, format: int) -> None:
        """Write the format wherever Alembic does not."""


class Sqlite:
    """A file, which any number of threads and processes on one machine may share."""

    insert = staticmethod(sqlite.insert)

    def __init__(self, folder: Path) -> None:
        self._folder, self.name = folder, str(folder / FILE)
        url = URL.create("sqlite", database=self.name)
        self.engine = create_engine(url, connect_args={"timeout": _BUSY_SECONDS}, max_overflow=-1, **_ENGINE)

    def begin(self, connection: Connection, plants: Iterable[str], flush: bool) -> None:
        connection.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    @contextmanager
    def exclusive(self, name: str, wait: bool) -> Iterator[bool]:
        lock = FileLock(self._folder / f"{name}.lock")
        with suppress(Timeout):
            lock.acquire(blocking=wait)
        try:
            yield lock.is_locked
        finally:
            lock.release()

    def format(self, connection: Connection) -> int:
        return connection.exec_driver_sql("PRAGMA user_version").scalar_one()

    def prepare(self, connection: Connection) -> None:
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")

    def mark(self, connection: Connection, format: int) -> None:
        connection.exec_driver_sql(f"PRAGMA user_version = {format}")


class Postgres:
    """A schema of its own for each run, so that runs can share a database."""

    insert = staticmethod(postgresql.insert)

    def __init__(self, address: str, run: str) -> None:
        url = postgres_url(address)
        self._schema = f"pvray_{run}"
        if len(self._schema.encode()) > _LONGEST_NAME:
            self._schema = f"pvray_{hashlib.sha256(run.encode()).hexdigest()[:16]}"
        shown = URL.create("postgresql", url.username, None, url.host, url.port, url.database)
        self.name = f"{shown} (schema {self._schema})"
        options = {key: value for key, value in _CLIENT.items() if key not in url.query}
        try:
            self.engine = create_engine(url, connect_args=options, pool_timeout=_BUSY_SECONDS, **_ENGINE)
        except ImportError:
            raise UserError("A store in PostgreSQL needs its driver: pip install 'pvray[postgres]'.") from None
        self._quoted = self.engine.dialect.identifier_preparer.quote_identifier(self._schema)
        event.listen(self.engine, "connect", self._set_session)

    def begin(self, connection: Connection, plants: Iterable[str], flush: bool) -> None:
        connection.exec_driver_sql("BEGIN")
        # Always in the same order, so that two transactions cannot wait for each other.
        if keys := sorted({self._key(f"plant {plant}") for plant in plants}):
            connection.exec_driver_sql("SELECT pg_advisory_xact_lock(k) FROM unnest(%s::bigint[]) AS k", (keys,))

    @contextmanager
    def exclusive(self, name: str, wait: bool) -> Iterator[bool]:
        key = self._key(name)
        with self.engine.connect() as connection:
            held = connection.scalar(select(func.pg_try_advisory_lock(key)))
            while wait and not held:
                connection.execute(select(func.pg_sleep(0.1)))
                held = connection.scalar(select(func.pg_try_advisory_lock(key)))
            try:
                yield bool(held)
            finally:
                try:
                    if held:
                        connection.execute(select(func.pg_advisory_unlock(key)))
                except SQLAlchemyError:  # the lock ends with its connection
                    connection.invalidate()

    def format(self, connection: Connection) -> int:
        if not inspect(connection).has_table("alembic_version", self._schema):
            return 0
        return int(connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar_one())

    def prepare(self, connection: Connection) -> None:
        # A role may own a schema that was made for it, and yet lack the right to say CREATE SCHEMA.
        if not inspect(connection).has_schema(self._schema):
            connection.exec_driver_sql(f"CREATE SCHEMA {self._quoted}", ())

    def mark(self, connection: Connection, format: int) -> None:
        pass

    def _set_session(self, driver: Any, record: object) -> None:
        settings = (f"SET {name} = {value}" for name, value in (_SESSION | {"search_path": self._quoted}).items())
        driver.execute("; ".join(settings).replace("%%", "%"))
        driver.commit()

    def _key(self, name: str) -> int:
        return int.from_bytes(hashlib.sha256(f"{self._schema} {name}".encode()).digest()[:8], signed=True)


def postgres_url(address: str) -> URL:
    """Read `--store`. No refusal repeats it, since it may hold a password."""
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.drivername not in _SCHEMES or "@" in f"{url.host}{url.database}":
        raise UserError(
            "store: write it like postgresql://user@host:5432/database. Give the password in PGPASSWORD, or in the "
            "URL with @ written as %40. Without a store, pvray uses SQLite."
        )
    return url.set(drivername="postgresql+psycopg")
