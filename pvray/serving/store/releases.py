"""Which bundle of a run is in service, and which were before it.

Each is served from a checked copy, so that training again in place can harm neither serving nor a rollback.
"""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from filelock import FileLock

from pvray.bundle.store import FILES, MANIFEST, Bundle, ModelCache
from pvray.errors import UserError
from pvray.serving.rehearsal import rehearse
from pvray.serving.store.database import Database
from pvray.storage import Location

Action = Literal["start", "promote", "refuse", "rollback"]

KEPT = 5


class Releases:
    def __init__(self, database: Database) -> None:
        self._database, self._folder = database, database.file.parent / "bundles"
        self.lock = FileLock(database.file.with_name("releases.lock"))
        """To be held from a decision until it has been carried out."""

    def current(self) -> str | None:
        found = self._database.rows("SELECT version FROM releases WHERE action != 'refuse' ORDER BY id DESC LIMIT 1")
        return found[0][0] if found else None

    def open(self, version: str, cache: ModelCache | None = None) -> Bundle:
        bundle = Bundle.open(self._folder / version, cache)
        if bundle.version != version:
            raise UserError(f"{self._folder / version} holds another bundle than {version}. Promote it again.")
        bundle.verify()
        return bundle

    def admit(self, bundle: Bundle) -> None:
        """Put a run's own bundle in service at a start, unless a promotion or rollback has passed it over."""
        with self.lock:
            if not self._database.rows("SELECT 1 FROM releases WHERE version = ?", bundle.version):
                rehearse(bundle, bundle.manifest.members)
                self.put_in_service(bundle, "start")
            elif self.current() == bundle.version:
                self._copy(bundle)

    def put_in_service(self, bundle: Bundle, action: Action) -> None:
        self._copy(bundle)
        outgoing = self.current()
        self.note(action, bundle.version)
        kept = {outgoing, *self._stack()[-KEPT:]}
        for folder in self._folder.iterdir():
            if folder.name not in kept:
                shutil.rmtree(folder)

    def roll_back(self) -> str:
        """Return to the version before the present one, and name it."""
        with self.lock:
            stack = self._stack()
            if len(stack) < 2 or not (self._folder / stack[-2]).exists():
                raise UserError(f"There is no earlier bundle to return to, so {self.current()} stays in service.")
            self.open(stack[-2])
            self.note("rollback", stack[-2])
            return stack[-2]

    def note(self, action: Action, version: str) -> None:
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        with self._database.transaction():
            self._database.rows("INSERT INTO releases (at, action, version) VALUES (?, ?, ?)", now, action, version)

    def _stack(self) -> list[str]:
        stack: list[str] = []
        for action, version in self._database.rows("SELECT action, version FROM releases ORDER BY id"):
            if action == "rollback":
                stack.pop()
            elif action != "refuse":
                stack.append(version)
        return stack

    def _copy(self, bundle: Bundle) -> None:
        """Leave a whole copy. A damaged one is repaired file by file, since a replica may be reading it."""
        folder = self._folder / bundle.version
        for digest in bundle.manifest.digests():
            _keep(folder / FILES / digest, bundle.blobs.read(digest))
        _keep(folder / MANIFEST, (bundle.blobs.folder.parent / MANIFEST).read_bytes())
        self.open(bundle.version)


def _keep(file: Path, content: bytes) -> None:
    if not file.exists() or file.read_bytes() != content:
        Location.of(file).write_bytes(content)
        with file.open("rb") as written:
            os.fsync(written.fileno())
