"""Bringing a store to the present format with Alembic. A revision is named after the format that it leaves."""

import threading
from pathlib import Path

from sqlalchemy import Connection

_ALEMBIC = threading.Lock()  # its operations go through module-level proxies


def upgrade(connection: Connection, found: int) -> None:
    """Migrate from the format `found`, which is 0 for an empty store, within the connection's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "is_new": not found})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    with _ALEMBIC:
        if found == 1:  # it had no table of Alembic's
            command.stamp(config, "1")
        command.upgrade(config, "head")
