"""The stages in order. Each finds what is already done, so running again resumes."""

from dataclasses import replace
from typing import TYPE_CHECKING

from pvray.bundle.run_folder import RunFolder, RunRecord
from pvray.bundle.store import Bundle, find_bundle
from pvray.errors import UserError, suggest
from pvray.experiment import Experiment
from pvray.experiment.sql import PASSWORD_VARIABLE
from pvray.pipeline.executors.choice import executor_for
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.finished import STAGES, Stage, as_recorded, finished_stages, note_finished
from pvray.pipeline.mlflow_log import MlflowStore, logged_to
from pvray.pipeline.model_files import models_in_cache
from pvray.pipeline.preflight import check_experiment, claim
from pvray.pipeline.progress import Progress
from pvray.pipeline.supplies import Supplies
from pvray.storage import Location

if TYPE_CHECKING:
    from pvray.pipeline.stages.ingest import Fleet

__all__ = ["Stage", "refit_run", "run_stages"]

_PLANTS_WARNED_OF = 5


def run_stages(
    experiment: Experiment,
    folder: RunFolder,
    last: Stage,
    address: str | None,
    overwrite: bool,
    progress: Progress,
    keep_finished: bool = False,
    *,
    supplies: Supplies | None = None,
    refit: bool = False,
    mlflow: str | None = None,
) -> None:
    """Run the stages up to `last`. With `keep_finished`, earlier ones that were finished stay as they are.

    With `refit`, the members are then fitted again on all the data, as the bundle that the run serves. `mlflow` is a
    tracking URI to log to.
    """
    supplies = supplies or Supplies()
    if last not in STAGES:
        raise UserError(f"There is no stage {last!r}. {suggest(last, STAGES)}")
    if refit and last in ("ingest", "tune"):
        raise UserError(f"refit needs trained members, and this run ends after {last}. Leave out one of the two.")
    due = STAGES[: STAGES.index(last) + 1]
    if keep_finished and not overwrite and "train" in due and (folder.root / "run.json").exists():
        due = tuple(stage for stage in due if stage == last or stage not in finished_stages(folder))
        experiment = as_recorded(experiment, folder, due)
    if "ingest" in due:
        check_experiment(experiment, supplies)
        if any(sql.lacks_its_password for plant in experiment.plants for sql in plant.queries()):
            progress.warn(f"The run does not keep the database's password. To forecast, set it in {PASSWORD_VARIABLE}.")
    store = MlflowStore(mlflow, experiment.name) if mlflow else None
    record = claim(folder, experiment, overwrite)
    with logged_to(store, experiment, folder, overwrite, progress) as progress:
        if due != ("report",) or refit:
            with models_in_cache(folder), executor_for(folder, address, progress) as executor:
                if due != ("report",):
                    _run(record, supplies, folder, due, executor, progress)
                if refit:
                    _refit(folder, folder.refitted, executor, progress)
        if last == "report":
            from pvray.report.page import write_report

            progress.stage("Report")
            write_report(folder)
            progress.advance(1)


def refit_run(folder: RunFolder, out: Location | None, address: str | None, progress: Progress) -> None:
    """Without `out`, the run itself serves the refitted bundle from now on."""
    folder.record()
    find_bundle(folder.root)
    if out and out.exists() and (not out.is_folder() or out.children()):
        raise UserError(f"{out} exists already. Choose a new or empty folder for --out.")
    with models_in_cache(folder), executor_for(folder, address, progress) as executor:
        _refit(folder, out or folder.refitted, executor, progress)


def _refit(folder: RunFolder, out: Location, executor: Executor, progress: Progress) -> None:
    from pvray.pipeline.stages.refit import refit

    refit(folder, out, executor, progress)


def _run(
    record: RunRecord,
    supplies: Supplies,
    folder: RunFolder,
    due: tuple[Stage, ...],
    executor: Executor,
    progress: Progress,
) -> None:
    # These take seconds to import, which a command with a mistake in it should not wait for.
    from pvray.pipeline.dataset import Dataset, ingested_fleet
    from pvray.pipeline.fitting.neighbour_trial import settle_neighbours
    from pvray.pipeline.fitting.validation import Validation
    from pvray.pipeline.stages.backtest import backtest
    from pvray.pipeline.stages.train import complete_refits, train
    from pvray.pipeline.stages.tune import members_of, search, winners_of

    experiment = record.experiment
    inputs = experiment.plants[0].files() if "ingest" in due and not supplies.continuations else ()
    executor.check(folder, inputs, progress, will_fit="tune" in due or "train" in due)
    fleet = _ingest(record, supplies, folder, executor, progress) if "ingest" in due else ingested_fleet(record, folder)
    record = folder.record()
    if due[-1] == "ingest":
        return

    if "tune" in due:
        progress.stage("Search")
    dataset = Dataset.of(experiment, folder, fleet)
    if "tune" in due or "train" in due:
        dataset, validation = settle_neighbours(experiment, dataset, progress)
    else:
        bundle = Bundle.open(folder.bundle)
        dataset = replace(dataset, spec=bundle.manifest.spec)
        validation = Validation.of(experiment, dataset)
    if "tune" in due:
        if record.study != validation.key:
            # The data has changed, so the old scores are void. The old winners are still the best place to start.
            folder.keep(
                record := record.model_copy(update={"study": validation.key, "starts": tuple(winners_of(folder))})
            )
        start_from = experiment.search.start_from
        first = [*supplies.winners, *(winners_of(RunFolder.of(start_from)) if start_from else ()), *record.starts]
        search(experiment, dataset, validation, first, executor, progress)
        note_finished(folder, "tune")
    if due[-1] == "tune":
        return

    if "train" in due:
        progress.stage("Train")
        members = members_of(experiment, dataset, validation, progress)
        bundle = train(experiment, dataset, validation, members, executor, progress)
        note_finished(folder, "train")
    else:
        complete_refits(experiment, dataset, validation, bundle, executor, progress)
    if "backtest" in due:
        progress.stage("Backtest")
        backtest(experiment, dataset, bundle, executor, progress)
        note_finished(folder, "backtest")


def _ingest(
    record: RunRecord, supplies: Supplies, folder: RunFolder, executor: Executor, progress: Progress
) -> "Fleet":
    from pvray.pipeline.stages.ingest import ingest

    progress.stage("Ingest")
    note_finished(folder, None)
    fleet = ingest(record.experiment, supplies, folder, executor, progress)
    folder.keep(record.model_copy(update={"skipped": fleet.skipped}))
    note_finished(folder, "ingest")
    urgent = [(name, f.message) for name, plant in fleet.plants.items() for f in plant.findings if f.urgent]
    for name, message in urgent[:_PLANTS_WARNED_OF]:
        progress.warn(f"{name}: {message}")
    return fleet
