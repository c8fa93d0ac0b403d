"""Running fits on Ray Train. A run is slow to start, so its workers take fit after fit from one queue."""

import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

import ray
import ray.train
import ray.train.collective
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

from pvray.cluster.resources import device, granted
from pvray.models.contract import Job, Needs
from pvray.pipeline.fitting.fit_queue import FitQueue
from pvray.pipeline.fitting.fits import DataLoader, Fit, attempt
from pvray.storage import Location

_RESTARTS = 8


def run_fits(fits: Sequence[Fit], loader: DataLoader, advance: Callable[[int], None]) -> dict[str, str]:
    """Do the fits, with a run for each kind of worker. Return the members that failed, with the reason."""
    needs = {family: granted(family) for family in {fit.recipe.family for fit in fits}}
    failures: dict[str, str] = {}
    here = {"label_selector": {"ray.io/node-id": ray.get_runtime_context().get_node_id()}}  # a worker node may be lost
    shared, done = ray.put(loader), 0
    for kind in dict.fromkeys(needs[fit.recipe.family] for fit in fits):
        batch = [fit for fit in fits if needs[fit.recipe.family] == kind]
        queue = ray.remote(num_cpus=0)(FitQueue).options(**here).remote([fit.recipe.name for fit in batch])
        trainer = DataParallelTrainer(
            _work,
            train_loop_config={"queue": queue, "loader": shared, "fits": ray.put(batch), "threads": kind.cpus},
            scaling_config=scaling(kind, most=len(batch)),
            run_config=run_config(loader.dataset.folder.cache),
        )
        fit_watched(trainer, lambda: advance(done + ray.get(queue.done.remote())))  # noqa: B023 - used at once
        failures |= ray.get(queue.failures.remote())
        done += len(batch)
    return failures


def scaling(needs: Needs, most: int) -> ray.train.ScalingConfig:
    """Ask for as many workers as fit on the nodes, and carry on with fewer if a node is lost."""
    room = sum(
        int(min(has.get("CPU", 0) / needs.cpus, has.get("GPU", 0) / needs.gpus if needs.gpus else most))
        for has in (node["Resources"] for node in ray.nodes() if node["Alive"])
    )
    workers = max(min(room, most), 1)
    return ray.train.ScalingConfig(
        num_workers=(1, workers) if len(ray.nodes()) > 1 and workers > 1 else workers,
        use_gpu=bool(needs.gpus),
        resources_per_worker={"CPU": needs.cpus} | ({"GPU": needs.gpus} if needs.gpus else {}),
    )


def run_config(cache: Location, name: str | None = None) -> ray.train.RunConfig:
    """A run that is given the `name` of an earlier one goes on from its last checkpoint."""
    filesystem, path = (cache / "train").resolve()
    return ray.train.RunConfig(
        name=name or f"fits-{uuid.uuid4().hex[:8]}",
        storage_path=path,
        storage_filesystem=filesystem,
        failure_config=ray.train.FailureConfig(max_failures=_RESTARTS),
        checkpoint_config=ray.train.CheckpointConfig(num_to_keep=1),
    )


def fit_watched(trainer: DataParallelTrainer, watch: Callable[[], None]) -> Any:
    """Run the trainer on a thread, where it leaves Ctrl-C alone, and call `watch` until it ends."""
    outcome: Future[Any] = Future()

    def fit() -> None:
        try:
            outcome.set_result(trainer.fit())
        except BaseException as error:  # noqa: BLE001 - raised again on the caller's thread
            outcome.set_exception(error)

    threading.Thread(target=fit, daemon=True).start()
    while not wait([outcome], timeout=0.5).done:
        watch()
    return outcome.result()


def _work(config: dict[str, Any]) -> None:
    queue, (loader, fits) = config["queue"], ray.get([config["loader"], config["fits"]])
    group = ray.train.collective.broadcast_from_rank_zero(uuid.uuid4().hex)
    job = Job(threads=config["threads"], device=device())
    while (number := ray.get(queue.take.remote(group))) is not None:
        ray.get(queue.finish.remote(number, attempt(fits[number], loader, job)))
