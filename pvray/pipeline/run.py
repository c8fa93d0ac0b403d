"""The stages in order. Each finds what is already done, so running again resumes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, get_args

from pvray.bundle.run_folder import RunFolder, RunRecord
from pvray.bundle.store import find_bundle
from pvray.cluster.launch import quietly_connect
from pvray.errors import UserError, suggest
from pvray.experiment import Experiment
from pvray.pipeline.preflight import check_experiment, claim
from pvray.pipeline.progress import Progress
from pvray.storage import Location

Stage = Literal["ingest", "tune", "train", "backtest", "report"]

_PLANTS_WARNED_OF = 5


def run_stages(
    experiment: Experiment, folder: RunFolder, last: Stage, address: str | None, overwrite: bool, progress: Progress
) -> None:
    """Run the stages up to `last`."""
    if last not in get_args(Stage):
        raise UserError(f"There is no stage {last!r}. {suggest(last, get_args(Stage))}")
    check_experiment(experiment)
    record = claim(folder, experiment, overwrite)
    with on_ray(folder, address, progress):
        _run(record, folder, last, progress)
    if last == "report":
        from pvray.report.page import write_report

        progress.stage("Report")
        write_report(folder)
        progress.advance(1)


def refit_run(folder: RunFolder, out: Location, address: str | None, progress: Progress) -> None:
    folder.record()
    find_bundle(folder.root)
    if out.exists() and (not out.is_folder() or out.children()):
        raise UserError(f"{out} exists already. Choose a new or empty folder for --out.")
    with on_ray(folder, address, progress):
        from pvray.pipeline.stages.refit import refit

        refit(folder, out, progress)


@contextmanager
def on_ray(folder: RunFolder, address: str | None, progress: Progress) -> Iterator[None]:
    """Connect to Ray, with all that it prints going to the run's `ray.log`."""
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(folder.root.address if folder.root.is_local else scratch, "ray.log")
        try:
            with quietly_connect(address, log) as cluster:
                progress.say(cluster.describe())
                yield
        finally:
            if not folder.root.is_local:
                (folder.root / log.name).write_bytes(log.read_bytes())


def _run(record: RunRecord, folder: RunFolder, last: Stage, progress: Progress) -> None:
    # These import Ray, which must wait until the connection has been prepared.
    from pvray.cluster.resources import require_shared
    from pvray.pipeline.dataset import Dataset
    from pvray.pipeline.fitting.validation import Validation
    from pvray.pipeline.stages.backtest import backtest
    from pvray.pipeline.stages.ingest import ingest
    from pvray.pipeline.stages.train import train
    from pvray.pipeline.stages.tune import search, winners_of

    experiment = record.experiment
    require_shared(folder.root, [file for file in experiment.plants[0].files() if not set("*?[") & set(file)])
    progress.stage("Ingest")
    fleet = ingest(experiment, folder, progress)
    record = record.model_copy(update={"skipped": fleet.skipped})
    folder.keep(record)
    urgent = [(name, f.message) for name, plant in fleet.plants.items() for f in plant.findings if f.urgent]
    for name, message in urgent[:_PLANTS_WARNED_OF]:
        progress.warn(f"{name}: {message}")
    if last == "ingest":
        return

    progress.stage("Search")
    dataset = Dataset.of(experiment, folder, fleet)
    validation = Validation.of(experiment, dataset)
    if record.study != validation.key:
        # The data has changed, so the old scores are void. The old winners are still the best place to start.
        record = record.model_copy(update={"study": validation.key, "starts": tuple(winners_of(folder))})
        folder.keep(record)
    start_from = experiment.search.start_from
    first = [*(winners_of(RunFolder.of(start_from)) if start_from else ()), *record.starts]
    winners = search(experiment, dataset, validation, first, progress)
    if last == "tune":
        return

    progress.stage("Train")
    bundle = train(experiment, dataset, validation, winners, progress)
    if last != "train":
        progress.stage("Backtest")
        backtest(experiment, dataset, bundle, progress)
