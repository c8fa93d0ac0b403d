"""Copying a store into another database."""

from sqlalchemy import func, select

from pvray.errors import UserError
from pvray.serving.store.database import Database
from pvray.serving.store.schema import metadata

_ROWS_AT_A_TIME = 500


def copy_rows(source: Database, target: Database) -> int:
    """Copy all rows or none into an empty store, and count them. The source takes no writes meanwhile."""
    copied = 0
    with source.transaction(), source.connection() as connection, target.transaction():
        if any(target.value(select(func.count()).select_from(table)) for table in metadata.tables.values()):
            raise UserError(f"{target.name} holds a store already. Drop that schema, or name another database.")
        for table in metadata.tables.values():
            for rows in connection.execute(select(table)).mappings().partitions(_ROWS_AT_A_TIME):
                target.put(table, [dict(row) for row in rows])
                copied += len(rows)
    return copied
