"""The bundle that a run serves, as promotions and rollbacks change it, and as plants come and go."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle, ModelCache
from pvray.errors import UserError
from pvray.serving.config import RunPaths
from pvray.serving.service.members import Members
from pvray.serving.service.rehearsal import objection_to, rehearse
from pvray.serving.service.roster import in_service
from pvray.serving.store import notes
from pvray.serving.store.database import Database, StoreError
from pvray.serving.store.releases import Releases

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 30


class BundleInService:
    def __init__(self, paths: RunPaths, database: Database, cache: ModelCache, members: Members) -> None:
        self._paths, self._cache, self._members = paths, cache, members
        self._releases = Releases(database, paths.bundles)
        self._database, self._lock = database, threading.Lock()
        self._trained = self._releases.open(self._first_version(database), cache)
        self._roster_revision: int | None = None
        self.bundle = self._trained
        """For the plants in service."""
        self.with_retired = self._trained
        with suppress(StoreError):
            self._follow_roster(self._trained)
        self.complaint = ""
        """Why this is not the bundle that should be in service, or nothing."""
        self._failed_version, self._retry_at = "", 0.0
        try:
            self._warm(self.bundle)
        except UserError:
            logger.exception("%s starts with a member that fails", paths.name)

    @property
    def trained(self) -> Manifest:
        return self._trained.manifest

    def refresh(self) -> None:
        """Follow a promotion, a rollback or the roster. The present bundle serves until another is checked and warm."""
        with self._lock:
            self._refresh()

    def _refresh(self) -> None:
        version = None
        try:
            self._follow_roster(self._trained)
            version = self._releases.current()
            if version == self._failed_version and time.monotonic() < self._retry_at:
                return
            if version and version != self.bundle.version:
                self._follow_roster(self._warm(self._releases.open(version, self._cache)))
                logger.info("%s now serves %s", self._paths.name, version)
            self.complaint = ""
        except StoreError:  # each forecast says so itself
            return
        except Exception as error:
            complaint = f"This is not the version that should be in service, which could not be loaded: {error}"
            if complaint != self.complaint:
                logger.exception("%s stays at %s", self._paths.name, self.bundle.version)
            self.complaint = complaint
            self._failed_version, self._retry_at = version or "", time.monotonic() + _RETRY_SECONDS

    def _follow_roster(self, trained: Bundle) -> None:
        revision = notes.ROSTER_REVISION.read(self._database)
        if trained is not self._trained or revision != self._roster_revision:
            every = trained.for_plants_of(in_service(trained.manifest, self._database, with_retired=True))
            present = trained.for_plants_of(in_service(trained.manifest, self._database))
            self._trained, self.bundle, self.with_retired, self._roster_revision = trained, present, every, revision

    def _first_version(self, database: Database) -> str:
        try:
            if self._releases.current() is None:
                admit(self._releases, Bundle.open(self._paths.source))
            return str(self._releases.current())
        except StoreError as error:
            if version := self._releases.last_known():
                return version
            raise UserError(f"{database.name}: cannot use this store ({error}).") from None

    def _warm(self, bundle: Bundle) -> Bundle:
        rehearse(bundle, [name for name in bundle.manifest.members if not self._members.is_remote(name)])
        return bundle


def admit(releases: Releases, bundle: Bundle, objection: Callable[[Bundle], str] = objection_to) -> None:
    """Put a run's own bundle in service at a start, unless a promotion or rollback has passed it over."""
    with releases.lock():
        if not releases.has_seen(bundle.version):
            if reason := objection(bundle):
                raise UserError(reason)
            releases.put_in_service(bundle, "start")
        elif releases.current() == bundle.version:
            releases.copy(bundle)
        releases.leave_hint()
