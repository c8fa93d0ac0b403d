"""Which bundle of a run is in service, and which were before it.

Each is served from a checked copy, so that training again in place can harm neither serving nor a rollback.
"""

import os
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy import func, insert, select

from pvray.bundle.store import FILES, MANIFEST, Bundle, ModelCache
from pvray.errors import UserError
from pvray.serving.store.database import Database
from pvray.serving.store.schema import releases
from pvray.storage import Location

Action = Literal["start", "promote", "refuse", "rollback"]

KEPT = 5

_CURRENT = select(releases.c.version).where(releases.c.action != "refuse").order_by(releases.c.id.desc()).limit(1)


class Releases:
    def __init__(self, database: Database, folder: Location) -> None:
        """Every replica must be able to read `folder`, which holds the copies."""
        self._database, self._folder = database, folder
        self._hint = folder.parent / "in-service"

    def lock(self) -> AbstractContextManager[bool]:
        """To be held from a decision until it has been carried out."""
        return self._database.exclusive("releases")

    def current(self) -> str | None:
        return self._database.value(_CURRENT)

    def last_known(self) -> str | None:
        """Name the version in service without asking the store, for a replica that starts while that is down."""
        with suppress(OSError):
            return self._hint.read_bytes().decode()
        return None

    def open(self, version: str, cache: ModelCache | None = None) -> Bundle:
        bundle = self.unverified(version, cache)
        bundle.verify()
        return bundle

    def unverified(self, version: str | None = None, cache: ModelCache | None = None) -> Bundle:
        """Open a bundle, by default the one in service, without loading its members' libraries."""
        version = version or str(self.current())
        bundle = Bundle.open(self._folder / version, cache)
        if bundle.version != version:
            raise UserError(f"{self._folder / version} holds another bundle than {version}. Promote it again.")
        return bundle

    def has_seen(self, version: str) -> bool:
        return bool(self._database.rows(select(releases).where(releases.c.version == version)))

    def leave_hint(self) -> None:
        """Write what `last_known` reads."""
        _keep(self._hint, str(self.current()).encode())

    def put_in_service(self, bundle: Bundle, action: Action) -> None:
        self.copy(bundle)
        outgoing = self.current()
        self.note(action, bundle.version)
        kept = {outgoing, *self._stack()[-KEPT:]}
        for folder in self._folder.children():
            if folder.name not in kept:
                folder.remove()

    def roll_back(self) -> str:
        """Return to the version before the present one, and name it."""
        with self.lock():
            stack = self._stack()
            if len(stack) < 2 or not (self._folder / stack[-2]).exists():
                raise UserError(f"There is no earlier bundle to return to, so {self.current()} stays in service.")
            self.open(stack[-2])
            self.note("rollback", stack[-2])
            return stack[-2]

    def note(self, action: Action, version: str) -> None:
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        with self._database.transaction():
            number = (self._database.value(select(func.max(releases.c.id))) or 0) + 1
            self._database.change(insert(releases), id=number, at=now, action=action, version=version)
        if action != "refuse":
            _keep(self._hint, version.encode())

    def _stack(self) -> list[str]:
        stack: list[str] = []
        for action, version in self._database.rows(
            select(releases.c.action, releases.c.version).order_by(releases.c.id)
        ):
            if action == "rollback":
                stack.pop()
            elif action != "refuse":
                stack.append(version)
        return stack

    def copy(self, bundle: Bundle) -> None:
        """Leave a whole copy. A damaged one is repaired file by file, since a replica may be reading it."""
        folder = self._folder / bundle.version
        for digest in bundle.manifest.digests():
            _keep(folder / FILES / digest, bundle.blobs.read(digest))
        _keep(folder / MANIFEST, (bundle.blobs.folder.parent / MANIFEST).read_bytes())
        self.unverified(bundle.version)


def _keep(file: Location, content: bytes) -> None:
    if not file.exists() or file.read_bytes() != content:
        file.write_bytes(content)
        if file.is_local:
            with open(file.address, "rb") as written:
                os.fsync(written.fileno())
