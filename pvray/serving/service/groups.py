"""A group's forecast, summed from its plants'. It is recorded as a plant's is, so it has all that one has."""

from collections.abc import Collection, Sequence

import numpy as np
import orjson

from pvray.bundle.manifest import Manifest
from pvray.errors import NotFound
from pvray.evaluation.scores import ROUTER
from pvray.forecasting.checks import iso
from pvray.forecasting.totals import GroupSum
from pvray.serving.messages.answers import dumps, energies, recorded_steps
from pvray.serving.messages.schemas import Energies, GroupAnswer
from pvray.serving.service.issued import IssuedForecasts
from pvray.serving.service.standing import as_it_stands
from pvray.serving.service.trajectories import with_trajectories_of
from pvray.serving.store import deliveries, ledger, notes
from pvray.serving.store.database import Database
from pvray.serving.store.ledger import Entry
from pvray.site import Site

_PLANTS_NAMED = 10


def group_site(manifest: Manifest, name: str) -> Site:
    """A group has the clock and the sun of its first plant, and the size of all."""
    sites = [manifest.plants[plant].site for plant in manifest.totals.groups[name].plants]
    sizes = {key: sum(getattr(site, key) for site in sites) for key in ("capacity_kw", "limit_kw")}
    return sites[0].model_copy(update={"id": name, "capacities": (), "limits": (), "availability": (), **sizes})


def group_forecast(
    issued: IssuedForecasts, manifest: Manifest, name: str, issued_at: int | None, trajectories: int | None = None
) -> Entry:
    """Return it as it was issued at a time, or as it stands: of the latest time that all of its plants have reached."""
    plants = manifest.totals.groups[name].plants
    if issued_at:
        recorded = issued.at(name, issued_at)
        if recorded and trajectories is None:
            return recorded
        plants = orjson.loads(recorded.json())["plants"] if recorded else plants  # plants come and go
        entries = [_issued(issued, plant, issued_at) for plant in plants]
    else:
        recorded, entries = None, [as_it_stands(entry, manifest) for entry in _latest_together(issued, plants)]
    entry = recorded or _summed(manifest, name, entries)
    return entry if trajectories is None else with_trajectories_of(entry, entries, manifest, trajectories)


def _latest_together(issued: IssuedForecasts, plants: Sequence[str]) -> list[Entry]:
    entries = [_issued(issued, plant, None) for plant in plants]
    while len(times := {entry.issued_at for entry in entries}) > 1:
        entries = [
            entry if entry.issued_at == min(times) else _issued(issued, entry.plant, None, min(times))
            for entry in entries
        ]
    return entries


def record_groups(
    database: Database, manifest: Manifest, issued_at: int, origin: ledger.Origin, names: Collection[str]
) -> None:
    """Record those of the groups whose plants all have a forecast of this time, within a transaction."""
    for name in names:
        plants = manifest.totals.groups[name].plants
        if len(entries := ledger.issued_together(database, plants, issued_at)) < len(plants):
            continue
        entry = _summed(manifest, name, entries)._replace(origin=origin)
        is_premature = issued_at > (notes.ISSUED.read(database, name) or 0)
        ledger.record(database, manifest, group_site(manifest, name), [entry], replaces_scheduled=is_premature)
        if origin == "schedule":
            notes.ISSUED.write(database, issued_at, name)
        if origin != "request":
            deliveries.queue(database, [entry])


def group_answer(entry: Entry, step_seconds: int) -> GroupAnswer:
    answer, hours = orjson.loads(entry.json()), step_seconds / 3600
    quantiles = {level: [kw * hours for kw in values] for level, values in answer["quantiles"].items()}
    return GroupAnswer(
        name=entry.plant,
        run=answer["run"],
        plants=answer["plants"],
        issued_at=answer["issued_at"],
        steps=Energies(
            time=answer["time"], forecast_kwh=[kw * hours for kw in answer["forecast_kw"]], quantiles=quantiles
        ),
        daily_energy=answer["daily_energy"],
        warnings=answer["warnings_by_plant"],
        trajectories=answer.get("trajectories"),
    )


def _summed(manifest: Manifest, name: str, entries: Sequence[Entry]) -> Entry:
    site, issued_at = group_site(manifest, name), entries[0].issued_at
    answers = [orjson.loads(entry.json()) for entry in entries]
    levels = [level for level in answers[0]["quantiles"] if all(level in each["quantiles"] for each in answers)]
    plan = manifest.totals
    total = GroupSum(plan.groups[name], plan.dependence, [float(level) for level in levels])
    for entry, answer in zip(entries, answers, strict=True):
        total.add(recorded_steps(answer, manifest.plants[entry.plant].site, entry.start, issued_at, levels))
    steps, days = total.totals()
    time, kw = steps.time.astype("datetime64[s]"), steps.point.copy()
    warned = {answer["plant"]: answer["warnings"] for answer in answers if answer["warnings"]}
    answer = {key: answers[0][key] for key in ("run", "version", "issued_at")} | {
        "plant": name,
        "plants": [entry.plant for entry in entries],
        "time": time,
        "forecast_kw": kw,
        "quantiles": dict(zip(levels, steps.quantiles.T.copy(), strict=True)),
        "daily_energy": energies(days, levels),
        "warnings": [f"The forecasts of {len(warned)} of its plants warn: {', '.join(list(warned)[:_PLANTS_NAMED])}."]
        if warned
        else [],
        "warnings_by_plant": warned,
    }
    series = {ROUTER: np.concatenate([kw, np.full(2 * len(kw), np.nan)])}
    return ledger.entry(site, issued_at, entries[0].version, time.astype(np.int64), series, dumps(answer), "request")


def _issued(issued: IssuedForecasts, plant: str, time: int | None, until: int | None = None) -> Entry:
    if (entry := issued.at(plant, time, until)) is None:
        at = f" at {iso(time or until or 0)}" if time or until else ""
        raise NotFound(f"issued_at: a group needs all of its plants, and no forecast for {plant} is on record{at}.")
    return entry
