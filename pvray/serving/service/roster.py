"""Which plants are in service. A bundle holds what was learned; who has joined, left or is out is the store's."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from pydantic import ValidationError

from pvray.bundle.manifest import Manifest, StoredPlant
from pvray.data.database import parameters_of
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import NotFound, UserError, suggest
from pvray.experiment.availability import AvailablePeriod, with_availability
from pvray.experiment.plants import Plant
from pvray.experiment.source import WeatherFile
from pvray.features.neighbours.choice import FleetMap
from pvray.features.schedule import DAY, issue_times, most_steps
from pvray.forecasting.new_plants import new_site
from pvray.serving.store import deliveries, ledger, notes
from pvray.serving.store.database import Database
from pvray.serving.store.notes import Membership
from pvray.site import Site
from pvray.values import describe

_LOCK = ["the roster"]  # in place of a plant


def in_service(trained: Manifest, database: Database, *, with_retired: bool = False) -> Manifest:
    """Return the manifest as if it had been trained with the plants, groups and availability of the store."""
    roster, availability = notes.ROSTER.read_all(database), notes.AVAILABILITY.read_all(database)
    if not roster and not availability:
        return trained
    plants = dict(trained.plants)
    fleet = FleetMap([plant.site for plant in plants.values()]) if trained.spec.layout.neighbours else None
    for name, membership in roster.items():
        if name not in plants:
            site = new_site(trained, membership.plant.model_dump(exclude={"path", "source", "availability"}))
            plants[name] = StoredPlant(
                site=site,
                described=membership.plant,
                data_hash="",
                observed=trained.spec.layout.observed,
                forecast=trained.spec.layout.forecast,
                perfect_weather=False,
                neighbours=tuple(fleet.neighbours_of(site)) if fleet else (),
                sizes=SizeRecord(),
                is_new=True,
            )
    for name in availability.keys() & plants.keys():
        site = plants[name].site.model_copy(update={"availability": availability[name]})
        plants[name] = plants[name].model_copy(update={"site": site})

    active = [name for name in plants if name not in roster or not roster[name].is_retired]
    groups = {}
    for name, group in trained.totals.groups.items():
        members = [
            plant for plant in active if plant in group.plants or (plant in roster and name in roster[plant].groups)
        ]
        if members or with_retired:
            groups[name] = group.model_copy(update={"plants": tuple(members) or group.plants})
    # A bundle may have been promoted whose plants have all been retired, and a service needs one.
    shown = plants if with_retired or not active else {name: plants[name] for name in active}
    return trained.model_copy(update={"plants": shown, "totals": trained.totals.model_copy(update={"groups": groups})})


def join(
    database: Database, trained: Manifest, plant: str, keys: Mapping[str, Any], path: str | None = None
) -> list[str]:
    """Put a plant in service, or a retired one again, and return its groups.

    `keys` are a plant's of the experiment file, and `groups`. `path` names its file, laid out as the run's first is.
    """
    keys = dict(keys)
    named = keys.pop("groups", ())
    if refused := [key for key in ("path", "source") if key in keys]:
        raise UserError(
            f"{refused[0]}: no request may name a file or a query. Post the readings, or use `pvray plants add`."
        )
    if keys.setdefault("id", plant) != plant:
        raise UserError(f"id: the body says {keys['id']!r}, and the address {plant!r}. Leave it out of the body.")
    if plant in trained.totals.groups:
        raise UserError(f"id: {plant} is the name of a group. Give the plant another.")
    try:
        stated = Plant.model_validate(keys)
    except ValidationError as error:
        raise UserError(describe(error, Plant)) from None

    with database.transaction(_LOCK):
        earlier = notes.ROSTER.read(database, plant)
        if plant in trained.plants:
            described, site = trained.plants[plant].described, trained.plants[plant].site
            _check_unchanged(stated, described, path)
        else:
            site = new_site(trained, stated.model_dump(exclude={"path", "source", "availability"}))
            described = _with_the_runs_source(stated, trained, path or (earlier.plant.path if earlier else None))
        if most_steps(trained.task, site) > trained.spec.layout.steps:
            raise UserError(
                f"timezone: the clocks change in {site.timezone}, which makes a day longer than this run can cover. "
                "Give a fixed offset, like UTC+1."
            )
        groups = _groups_of(trained, site, named)
        if "availability" in keys:
            notes.AVAILABILITY.write(database, with_availability(site, stated.availability).availability, plant)
        _note(database, plant, Membership(plant=described, groups=tuple(groups), is_retired=False))
    return groups


def retire(database: Database, trained: Manifest, plant: str) -> None:
    with database.transaction(_LOCK):
        present, every = in_service(trained, database), in_service(trained, database, with_retired=True)
        stored = find(every, plant)
        check_not_the_last(present, plant)
        # A later bundle will not know it, and its history is read by its size and place.
        site, earlier = stored.site, notes.ROSTER.read(database, plant)
        known = site.model_dump(include={"capacity_kw", "latitude", "longitude", "timezone"})
        described = stored.described.model_copy(
            update={k: v for k, v in known.items() if getattr(stored.described, k) is None}
        )
        groups = [name for name, group in present.totals.groups.items() if plant in group.plants]
        _note(
            database,
            plant,
            Membership(plant=described, groups=tuple(groups or (earlier.groups if earlier else ())), is_retired=True),
        )
        _deliver_again(database, groups)


def set_availability(
    database: Database, trained: Manifest, plant: str, periods: Sequence[AvailablePeriod], now: int
) -> None:
    """Replace a plant's periods. Their forecasts are scored again, since those hours no longer count, or do again."""
    manifest = in_service(trained, database)
    before = find(manifest, plant).site
    site = with_availability(before, periods)
    with database.transaction([*_LOCK, plant]):
        notes.AVAILABILITY.write(database, site.availability, plant)
        for period in set(before.availability) ^ set(site.availability):
            if period.start < now:
                ledger.settle(database, manifest, site, period.start, min(period.end, now))
        _advance(database)
        _deliver_again(database, [plant, *(n for n, group in manifest.totals.groups.items() if plant in group.plants)])


def check_not_the_last(manifest: Manifest, plant: str) -> None:
    if list(manifest.plants) == [plant]:
        raise UserError(f"plant: {plant} is the last one in service. Add another first, or stop the server.")


def find(manifest: Manifest, plant: str) -> StoredPlant:
    if plant not in manifest.plants:
        raise NotFound(f"plant: there is no plant {plant!r} in service. {suggest(plant, manifest.plants)}")
    return manifest.plants[plant]


def _note(database: Database, plant: str, membership: Membership) -> None:
    notes.ROSTER.write(database, membership, plant)
    _advance(database)


def _advance(database: Database) -> None:
    notes.ROSTER_REVISION.write(database, (notes.ROSTER_REVISION.read(database) or 0) + 1)


def _deliver_again(database: Database, names: Sequence[str]) -> None:
    """Have the outbox's `latest.csv` follow."""
    issued = notes.ISSUED.read_all(database)
    latest = (ledger.issued(database, name, issued[name], issued[name]) for name in names if name in issued)
    deliveries.queue(database, [entry for entry in latest if entry])


def _check_unchanged(stated: Plant, described: Plant, path: str | None) -> None:
    changed = [
        key
        for key in stated.model_fields_set - {"availability"}
        if getattr(described, key) not in (None, getattr(stated, key))
    ]
    if path not in (None, described.path):
        changed.append("path")
    if changed:
        raise UserError(
            f"{min(changed)}: the bundle in service has learned {stated.id} with another. To change it, train a run "
            "with the new value, and promote that."
        )


def _groups_of(trained: Manifest, site: Site, named: Any) -> list[str]:
    groups = trained.totals.groups
    if not isinstance(named, list | tuple) or not all(isinstance(name, str) for name in named):
        raise UserError("groups: give a list of the names of groups.")
    if unknown := [name for name in named if name not in groups]:
        advice = suggest(unknown[0], groups) if groups else "Name some under `groups` in the experiment."
        raise UserError(f"groups: there is no group {unknown[0]!r}. {advice}")
    patterns = trained.provenance.settings["groups"] if trained.provenance else {}
    own = []
    for name, group in groups.items():
        if (
            name in named
            or site.id in group.plants
            or any(fnmatchcase(site.id, each) for each in patterns.get(name, ()))
        ):
            other, start = trained.plants[group.plants[0]].site, int(trained.trained_until.timestamp())
            its, theirs = (issue_times(trained.task, each, start, start + 366 * DAY) for each in (site, other))
            if not np.array_equal(its, theirs):
                raise UserError(
                    f"timezone: {site.id} would be issued at other times than its group {name}. "
                    f"Give it {other.timezone}."
                )
            own.append(name)
    return own


def _with_the_runs_source(stated: Plant, trained: Manifest, path: str | None) -> Plant:
    """A new plant is read as the run's first is: by its query if that takes an id, and with the shared weather."""
    plants = [plant.described for plant in trained.plants.values()]
    first = plants[0]
    sql = first.source.sql if not path and first.source.sql and "id" in parameters_of(first.source.sql) else None

    def applies(entry: WeatherFile) -> bool:
        if first.has_in_own_table(entry):
            return bool(path or sql)
        is_by_id = entry.sql is not None and "id" in parameters_of(entry.sql)
        return is_by_id or (len(plants) > 1 and all(entry in plant.source.weather for plant in plants))

    kept = [entry for entry in first.source.weather if not isinstance(entry, WeatherFile) or applies(entry)]
    template = first.model_copy(update={"source": first.source.model_copy(update={"weather": tuple(kept)})})
    changes = {
        "sql": sql,
        "where": {
            column: (stated.id,) if values == (first.id,) else values for column, values in first.source.where.items()
        },
    }
    source = template.with_own_table(path).source.model_copy(update=changes)
    return stated.model_copy(update={"path": path, "source": source, "availability": ()})
