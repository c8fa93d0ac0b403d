"""The one log of a server: what Ray prints, and what the service and its retrainings have to say."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

NAME = "ray.log"

_MOST_BYTES = 5 << 20


def log_to(file: Path) -> None:
    """Send pvray's own log lines of this process to the file, which other processes append to as well."""
    with suppress(OSError):  # on a node that cannot write there, they stay in Ray's logs
        file.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(file, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
        logger = logging.getLogger("pvray")
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)


def bound(file: Path) -> None:
    """Move a long log's lines to `NAME.1`. The file itself stays, since its writers hold it open."""
    with suppress(OSError):
        if file.stat().st_size > _MOST_BYTES:
            shutil.copyfile(file, file.with_name(f"{file.name}.1"))
            file.write_bytes(b"")
