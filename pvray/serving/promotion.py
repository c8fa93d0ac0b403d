"""Putting another bundle in service, and taking it out again. A running server follows within a few seconds."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from pvray.bundle.store import Bundle
from pvray.errors import UserError
from pvray.serving.config import RunPaths
from pvray.serving.gate import compare
from pvray.serving.service.rehearsal import rehearse
from pvray.serving.service.roster import in_service
from pvray.serving.store.backends import FILE
from pvray.serving.store.copying import copy_rows
from pvray.serving.store.database import Database, StoreError
from pvray.serving.store.releases import Releases


class Refused(UserError):
    """The gate keeps the present bundle."""


def promote(paths: RunPaths, place: str, force: bool, in_place_of: str | None = None) -> str:
    """Put the bundle at `place` in service, and say on what grounds.

    With `in_place_of`, it is refused if another version than that is in service.
    """
    with served(paths) as (database, releases):
        candidate = Bundle.open(place)
        candidate.verify()
        with releases.lock():
            outgoing = str(releases.current())
            if candidate.version == outgoing:
                return f"{outgoing} is in service already."
            if in_place_of not in (None, outgoing):
                raise Refused(f"{outgoing} was put in service meanwhile, and stays")
            rehearse(candidate, candidate.manifest.members)
            grounds = "It was not compared." if force else _pass_the_gate(database, releases, candidate)
            releases.put_in_service(candidate, "promote")
    return f"{paths.name} now serves {candidate.version} in place of {outgoing}. {grounds}"


def judge(paths: RunPaths, place: str) -> str:
    """Say on what grounds the bundle at `place` could be promoted, and leave the service as it is."""
    with served(paths) as (database, releases), releases.lock():
        return _pass_the_gate(database, releases, Bundle.open(place))


def _pass_the_gate(database: Database, releases: Releases, candidate: Bundle) -> str:
    outgoing = str(releases.current())
    try:
        bundles = (releases.open(outgoing), candidate)
        return compare(database, *(each.for_plants_of(in_service(each.manifest, database)) for each in bundles))
    except UserError as objection:
        releases.note("refuse", candidate.version)
        raise Refused(f"{objection} {outgoing} stays in service; --force promotes all the same.") from None


def roll_back(paths: RunPaths) -> str:
    with served(paths) as (_, releases):
        return f"{paths.name} serves {releases.roll_back()} again."


def copy_store(run: str, state: str | None, store: str, new_state: str | None) -> str:
    """Copy a run's SQLite store into PostgreSQL, and its bundles to where that server will look for them."""
    new = RunPaths.of(run, new_state or state, store)
    old = RunPaths.of(run, state, "")
    with served(old) as (source, releases), releases.lock(), opened(new) as target:
        for folder in old.bundles.children() if old.bundles != new.bundles else ():
            Releases(target, new.bundles).copy(releases.open(folder.name))
        return f"Copied {copy_rows(source, target):,} rows to {target.name}, with the bundles in {new.bundles}."


@contextmanager
def opened(paths: RunPaths) -> Iterator[Database]:
    """Open the store for a command, to which an outage is a reason to stop."""
    with closing(paths.database()) as database:
        try:
            yield database
        except StoreError as error:
            advice = (
                "Check --store, and that the server is up" if paths.store else "Try again, or choose another --state"
            )
            raise UserError(f"{database.name}: cannot use this store ({error}). {advice}.") from None


class NotServed(UserError):
    """No server has left its state where it was looked for."""


@contextmanager
def served(paths: RunPaths) -> Iterator[tuple[Database, Releases]]:
    if paths.store or (paths.state / FILE).exists():
        with opened(paths) as database:
            if (releases := Releases(database, paths.bundles)).current() is not None:
                yield database, releases
                return
    raise NotServed(
        f"{'The store' if paths.store else paths.state} holds no served run {paths.name}. Give the run as "
        "`pvray serve` got it, and the same --state and --store if any."
    )
