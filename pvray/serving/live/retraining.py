"""Retraining on a period.

A candidate is trained without the last days, on which the promotion gate then judges it. If it passes, its members are
fitted again on all the data, and those go in service.
"""

import logging
from collections.abc import Callable, Collection
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from textwrap import shorten
from typing import Any

from pvray.bundle.manifest import Manifest
from pvray.bundle.run_folder import RunFolder
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.availability import periods_of
from pvray.features.schedule import DAY, reach
from pvray.forecasting.checks import iso
from pvray.pipeline.progress import Progress
from pvray.pipeline.run import refit_run, run_stages
from pvray.pipeline.supplies import Continuation, Supplies
from pvray.serving.config import RunPaths
from pvray.serving.promotion import Refused, judge, promote
from pvray.serving.service.roster import in_service
from pvray.serving.service.service import Service
from pvray.serving.store import notes
from pvray.serving.store.database import Database
from pvray.serving.store.notes import Retraining
from pvray.serving.store.observations import newest
from pvray.serving.store.releases import Releases
from pvray.serving.store.source import stored
from pvray.sources.merge import FOREVER
from pvray.sources.training import TrainingCopy

logger = logging.getLogger(__name__)

_MOST_HELD_OUT_SECONDS = 7 * DAY
_RETRY_SECONDS = DAY

Launch = Callable[[RunPaths, int], Retraining]
"""Calls `retrain`, wherever that is to run."""


class Retrainer:
    def __init__(self, service: Service, period: timedelta, launch: Launch) -> None:
        self._service, self._period, self._launch = service, round(period.total_seconds()), launch

    def tick(self) -> None:
        """Retrain if that is due and no other replica is at it. This returns when it is over."""
        database, now = self._service.database, self._service.now()
        with database.exclusive("retraining", wait=False) as held:
            if not held:
                return
            last = notes.RETRAINING.read(database)
            if last is None:
                self._note(
                    Retraining(at=now, result="waiting", message=f"The first is due at {iso(now + self._period)}.")
                )
            elif last.result == "running":  # its lock was free
                self._note(_failed(last.at, "The server stopped while it ran."))
            elif abs(now - last.at) >= (min(self._period, _RETRY_SECONDS) if last.result == "failed" else self._period):
                self._note(Retraining(at=now, result="running", message="The present bundle serves meanwhile."))
                self._note(self._attempt(now))

    def _attempt(self, now: int) -> Retraining:
        try:
            return self._launch(self._service.paths, now)
        except Exception as error:
            logger.exception("The retraining of %s failed", self._service.name)
            last_line = str(error).strip().rpartition("\n")[2]
            return _failed(now, f"{type(error).__name__}: {last_line}")

    def _note(self, retraining: Retraining) -> None:
        logger.info("Retraining of %s: %s. %s", self._service.name, retraining.result, retraining.message)
        notes.RETRAINING.write(self._service.database, retraining)


def experiment_of(manifest: Manifest, paths: RunPaths, on_the_roster: Collection[str] = ()) -> Experiment:
    """Return the experiment that the bundle in service was trained with, for the manifest's plants and groups."""
    keys: dict[str, Any]
    if manifest.provenance:
        keys, skipped = manifest.provenance.settings, manifest.provenance.skipped
    elif folder := paths.run_folder():
        keys, skipped = folder.record().experiment.model_dump(include={"search", "training", "router", "markets"}), ()
    else:
        raise UserError(f"--retrain: {paths.source} is a bundle of an earlier pvray. Serve its run folder.")
    plants = [
        plant.described.model_copy(update={"availability": tuple(periods_of(plant.site))})
        for plant in manifest.plants.values()
    ]
    plants += [plant for plant in skipped if plant.id not in manifest.plants and plant.id not in on_the_roster]
    task = manifest.task.model_copy(update={"test_until": None, "refit": None})
    others = {key: value for key, value in keys.items() if key != "groups"}
    experiment = Experiment(name=manifest.name, plants=tuple(plants), task=task, cleaning=manifest.cleaning, **others)
    # A pattern stays for the plants that will join, though it may fit none now.
    patterns, groups = keys.get("groups", {}), manifest.totals.groups
    members = {name: tuple(dict.fromkeys([*patterns.get(name, ()), *group.plants])) for name, group in groups.items()}
    return experiment.model_copy(update={"groups": members})


def retrain(paths: RunPaths, now: int) -> Retraining:
    """Search again from the last winners, train, and offer the result to the gate."""
    try:
        with closing(paths.database()) as database:
            return _retrain(paths, database, now)
    except Refused as objection:
        return Retraining(at=now, result="refused", message=str(objection).partition("; --force")[0] + ".")
    except UserError as error:
        return _failed(now, str(error))


def _retrain(paths: RunPaths, database: Database, now: int) -> Retraining:
    releases = Releases(database, paths.bundles)
    present = releases.open(str(releases.current()))
    manifest = in_service(present.manifest, database)
    if (test_from := _held_out_from(database, manifest)) is None:
        message = "There are too few measurements that the present bundle has not seen."
        return Retraining(at=now, result="skipped", message=message)

    if unsound := [plant for plant, why in notes.SET_ASIDE.read_all(database).items() if "copied" in why]:
        raise UserError(f"The readings of {unsound[0]} are being set aside, so they are no data to learn from.")

    home = paths.shared / "retraining"
    finished = [folder for folder in home.children() if (folder / "finished").exists()][-1:]
    for folder in home.children():
        if folder not in finished:
            folder.remove()
    earlier = [paths.run_folder(), *(RunFolder(folder / "run") for folder in finished)]
    if manifest.provenance:
        earlier.append(RunFolder.of(manifest.provenance.run_folder))
    copies = [TrainingCopy(folder) for folder in dict.fromkeys(earlier) if folder]

    experiment = experiment_of(manifest, paths, notes.ROSTER.read_all(database))
    task = experiment.task.model_copy(update={"test_from": datetime.fromtimestamp(test_from, UTC)})
    supplies = Supplies(
        continuations={plant: partial(_continuation, database, manifest, copies, plant) for plant in manifest.plants},
        winners=[manifest.members[name].recipe for name in manifest.router.generalists],
    )
    folder = home / f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}"
    run = RunFolder(folder / "run")
    run_stages(experiment.model_copy(update={"task": task}), run, "train", None, False, Progress(), supplies=supplies)
    (folder / "finished").write_bytes(b"")
    for superseded in finished:
        superseded.remove()

    try:
        grounds = judge(paths, str(run.bundle))
        refit_run(run, None, None, Progress())
    finally:
        run.cache.remove()
    promote(paths, str(run.refitted), force=True, in_place_of=present.version)
    message = f"A bundle that has seen all the data serves in place of {present.version}. {grounds}"
    return Retraining(at=now, result="promoted", message=message)


def _held_out_from(database: Database, manifest: Manifest) -> int | None:
    """Split the days that the present bundle has not seen: the candidate learns from the first half, at least."""
    sites = [plant.site for plant in manifest.plants.values()]
    end = max((newest(database, site) or 0) + site.step_seconds for site in sites)
    unseen = end - int(manifest.trained_until.timestamp())
    held_out = max(min(unseen // 2, _MOST_HELD_OUT_SECONDS), reach(manifest.task) + 2 * DAY)
    return end - held_out if held_out < unseen else None


def _continuation(database: Database, manifest: Manifest, copies: list[TrainingCopy], plant: str) -> Continuation:
    site, layout = manifest.plants[plant].site, manifest.spec.layout.model_copy(update={"averages_sources": True})
    return Continuation(site, layout, [*copies, *stored(database, site, (site.phase_seconds, FOREVER))])


def _failed(at: int, reason: str) -> Retraining:
    message = f"The retraining failed, and the service is as it was. {shorten(reason, 500)}"
    return Retraining(at=at, result="failed", message=message)
