"""Retraining on a period. The new bundle is judged on the last days, which it has not seen, by the promotion gate."""

import logging
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime, timedelta
from textwrap import shorten
from typing import Literal, NamedTuple

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle, write_bundle
from pvray.errors import UserError
from pvray.experiment.overrides import with_search
from pvray.features.schedule import DAY, reach
from pvray.forecasting.checks import iso
from pvray.pipeline.progress import Progress
from pvray.pipeline.run import run_stages
from pvray.serving.config import RunPaths
from pvray.serving.live.training_data import with_all_measurements
from pvray.serving.promotion import Refused, promote
from pvray.serving.service import Service
from pvray.serving.store import notes
from pvray.serving.store.observations import newest
from pvray.serving.store.releases import Releases

logger = logging.getLogger(__name__)

_HELD_OUT_SECONDS = 7 * DAY
_RETRY_SECONDS = DAY

Result = Literal["waiting", "running", "promoted", "refused", "skipped", "failed"]


class Retraining(NamedTuple):
    """The last one, as the store notes it."""

    at: int
    result: Result
    message: str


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
                return None
            if (last := last_retraining(self._service)) is None:
                return self._note(Retraining(now, "waiting", f"The first is due at {iso(now + self._period)}."))
            if last.result == "running":  # its lock was free
                return self._note(_failed(last.at, "The server stopped while it ran."))
            if now - last.at < (min(self._period, _RETRY_SECONDS) if last.result == "failed" else self._period):
                return None
            self._note(Retraining(now, "running", "The present bundle serves meanwhile."))
            try:
                self._note(self._launch(self._service.paths, now))
            except Exception as error:
                logger.exception("The retraining of %s failed", self._service.name)
                self._note(_failed(now, f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"))

    def _note(self, retraining: Retraining) -> None:
        logger.info("Retraining of %s: %s. %s", self._service.name, retraining.result, retraining.message)
        notes.write(self._service.database, "retraining", retraining._asdict())


def last_retraining(service: Service) -> Retraining | None:
    noted = notes.read(service.database, "retraining")
    return noted and Retraining(**noted)


def source_run(paths: RunPaths) -> RunFolder:
    for folder in (paths.source, paths.source.parent)[: 1 + (paths.source.name == "bundle")]:
        if (folder / "run.json").exists():
            return RunFolder(folder)
    raise UserError(f"--retrain: {paths.source} is a bundle, which holds no experiment. Serve its run folder.")


def retrain(paths: RunPaths, now: int) -> Retraining:
    """Search again from the last winners, train, and offer the result to the gate."""
    try:
        return _retrain(paths, now)
    except Refused as objection:
        return Retraining(now, "refused", str(objection).partition("; --force")[0] + ".")
    except UserError as error:
        return _failed(now, str(error))


def _retrain(paths: RunPaths, now: int) -> Retraining:
    source, home = source_run(paths), paths.shared / "retraining"
    finished = [folder for folder in home.children() if (folder / "finished").exists()][-1:]
    previous = RunFolder(finished[0] / "run") if finished else source
    for folder in home.children():
        if folder not in finished:
            folder.remove()
    folder, experiment = home / f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}", source.record().experiment
    with closing(paths.database()) as database:
        releases = Releases(database, paths.bundles)
        manifest = releases.open(str(releases.current())).manifest
        last = max(newest(database, plant.site) or 0 for plant in manifest.plants.values())
        test_from = last - max(_HELD_OUT_SECONDS, reach(manifest.task) + 2 * DAY)
        if test_from <= manifest.trained_until.timestamp():
            return Retraining(now, "skipped", "There are too few measurements that the present bundle has not seen.")
        plants = tuple(
            with_all_measurements(plant, manifest, previous, database, folder / "data") for plant in experiment.plants
        )
    task = {"test_from": datetime.fromtimestamp(test_from, UTC), "test_until": None, "refit": None}
    changed = experiment.model_copy(update={"plants": plants, "task": experiment.task.model_copy(update=task)})
    run = RunFolder(folder / "run")
    run_stages(with_search(changed, start_from=previous.root), run, "train", None, False, Progress())

    # The schedule reads the plants' own files through the bundle, never the copies that were made for training.
    trained, described = Bundle.open(run.bundle), {plant.id: plant for plant in experiment.plants}
    stored = {n: plant.model_copy(update={"described": described[n]}) for n, plant in trained.manifest.plants.items()}
    write_bundle(run.bundle, trained.manifest.model_copy(update={"plants": stored}), trained.blobs)
    (folder / "finished").write_bytes(b"")
    for dispensable in (run.cache, folder / "data", *finished):
        dispensable.remove()
    return Retraining(now, "promoted", promote(paths, str(run.bundle), force=False))


def _failed(at: int, reason: str) -> Retraining:
    return Retraining(at, "failed", f"The retraining failed, and the service is as it was. {shorten(reason, 500)}")
