"""Running a user's query through SQLAlchemy. Nothing here can write, and no message holds a password."""

import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from textwrap import shorten
from typing import Any

import pyarrow as pa
from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError, NoSuchModuleError, SQLAlchemyError

from pvray.cells import limits
from pvray.data.memory_table import MemoryTable, plain_column
from pvray.errors import UserError
from pvray.experiment.sql import Sql

EVERYTHING = 86400
"""The `:since` of a training: the second day of 1970, which every database can hold in any zone."""

_ROWS_AT_A_TIME = 100_000
_SLOW_FAILURE_SECONDS, _REST_SECONDS = 1, 30
# A host that has gone silent is given up on, so that it cannot hold up the forecasts for ever.
_POSTGRES_CLIENT = {"connect_timeout": 5, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 30_000}
_BEFORE_A_QUERY = {
    "postgresql": ("SET TRANSACTION READ ONLY", "SET LOCAL TIME ZONE 'UTC'"),
    "mysql": ("START TRANSACTION READ ONLY",),
    "mariadb": ("START TRANSACTION READ ONLY",),
}

_unreachable: dict[Engine, tuple[float, str]] = {}
"""Until when a host that kept a connection waiting is left alone, and why. A fleet would wait once for each plant."""


class NoRows(UserError):
    """The query is sound, and found nothing."""


def parameters_of(sql: Sql) -> set[str]:
    return set(text(sql.query).compile().params)


def query_table(sql: Sql, plant: str, since: int = EVERYTHING, timeout: float | None = None) -> MemoryTable:
    """Run the query with `:id` and `:since` bound. PostgreSQL gives it up after `timeout` seconds."""
    url = _url(sql)
    name = str(URL.create(url.get_backend_name(), url.username, None, url.host, url.port, url.database))
    start = datetime.fromtimestamp(since, UTC)
    # SQLite has no type for times, and compares their text.
    values = {"id": plant, "since": f"{start:%Y-%m-%d %H:%M:%S}" if url.get_backend_name() == "sqlite" else start}
    used = parameters_of(sql)
    if unknown := sorted(used - set(values)):
        raise UserError(f"source.sql.query: there is no parameter :{unknown[0]}. Use :id and :since, or write \\: .")

    with closing(_connect(name, url)) as connection:  # which rolls back
        try:
            for statement in _BEFORE_A_QUERY.get(url.get_backend_name(), ()):
                connection.exec_driver_sql(statement)
            if timeout and url.get_backend_name() == "postgresql":
                connection.exec_driver_sql(f"SET LOCAL statement_timeout = {round(1000 * timeout)}")
            result = connection.execute(text(sql.query), {key: values[key] for key in used})
            names = list(result.keys())
            columns: list[list[Any]] = [[] for _ in names]
            for rows in result.partitions(_ROWS_AT_A_TIME):
                for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
                    column.extend(cells)
                limits.check_shape(name, len(columns[0]), len(names))
        except SQLAlchemyError as error:
            raise UserError(f"{name}: the query failed ({_reason(error, url)}). Check source.sql.query.") from None
    if not columns[0]:
        bound = " and ".join(f":{key} as '{values[key]}'" for key in sorted(used))
        raise NoRows(f"{name}: the query gives no rows{f', with {bound}' if bound else ''}. Check source.sql.query.")
    return MemoryTable.of(name, "SQL", pa.table(list(map(plain_column, columns)), names=names))


def _url(sql: Sql) -> URL:
    """No refusal repeats the URL, since what is wrong with it may be that its password is in the wrong place."""
    try:
        url = make_url(sql.address().get_secret_value())
    except (ArgumentError, ValueError):
        url = None
    if url is None or (url.get_backend_name() != "sqlite" and "@" in f"{url.host}{url.database}"):
        raise UserError(
            "source.sql.url: write it like postgresql://user@host:5432/database or sqlite:///meters.db. "
            "In a password, write @ as %40."
        )
    return url.set(drivername="postgresql+psycopg") if url.drivername in ("postgres", "postgresql") else url


def _connect(name: str, url: URL) -> Connection:
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        raise UserError(f"{name}: no such file. Check source.sql.url; a path from the root has four slashes.")
    engine, started = _engine(url), time.monotonic()
    until, refusal = _unreachable.get(engine, (0, ""))
    if started < until:
        raise UserError(refusal)
    try:
        return engine.connect()
    except SQLAlchemyError as error:
        refusal = f"{name}: cannot connect ({_reason(error, url)}). Check source.sql.url, and that the server is up."
    if time.monotonic() - started > _SLOW_FAILURE_SECONDS:
        _unreachable[engine] = (time.monotonic() + _REST_SECONDS, refusal)
    raise UserError(refusal)


@lru_cache(maxsize=16)
def _engine(url: URL) -> Engine:
    backend = url.get_backend_name()
    if backend == "sqlite":
        read_only = f"{Path(url.database or '').absolute().as_uri()}?mode=ro"
        return create_engine("sqlite://", creator=lambda: sqlite3.connect(read_only, uri=True), poolclass=NullPool)
    client = _POSTGRES_CLIENT if "psycopg" in url.drivername else {}
    options = {key: value for key, value in client.items() if key not in url.query}
    try:
        return create_engine(url, connect_args=options, pool_pre_ping=True, pool_size=1, hide_parameters=True)
    except NoSuchModuleError:
        raise UserError(f"source.sql.url: SQLAlchemy knows no database {url.drivername}. Check its name.") from None
    except ImportError as error:
        package = "'pvray[postgres]'" if url.drivername == "postgresql+psycopg" else error.name
        raise UserError(f"source.sql.url: {backend} needs its driver: pip install {package}.") from None


def _reason(error: SQLAlchemyError, url: URL) -> str:
    reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
    for password in filter(None, (url.password, *url.normalized_query.get("password", ()))):
        reason = reason.replace(password, "***")
    return shorten(reason, 300)
