"""What the fleet benchmarks share: training a task's variants without Ray, and scoring their forecasts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.experiment import Experiment, load_experiment
from pvray.experiment.learning import Search
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.pipeline.dataset import Dataset, ingested_fleet
from pvray.pipeline.executors.choice import in_this_process
from pvray.pipeline.progress import Progress
from pvray.pipeline.run import Stage, run_stages
from pvray.routing.adaptation import adapted, in_turn
from pvray.routing.finishing import CORE
from pvray.routing.replay import Replay

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


def experiment_of(task: str, families: Sequence[str], seed: int = 0, **task_keys: object) -> Experiment:
    """Return a task of the suite, with each of these families at its default settings."""
    experiment = load_experiment(EXPERIMENTS / f"{task}.yaml")
    search = Search(families=tuple(families), trials=len(families), seed=seed)
    return experiment.model_copy(update={"search": search, "task": experiment.task.model_copy(update=task_keys)})


def all_homes() -> Experiment:
    """Return `ausgrid` with all 300 homes, which all teach."""
    return load_experiment(EXPERIMENTS / "ausgrid-300.yaml")


def run_until(stage: Stage, experiment: Experiment, out: Path) -> Dataset:
    """Run the stages in this process, or find that they have been run."""
    folder = RunFolder.of(out)
    with in_this_process():
        run_stages(experiment, folder, stage, None, False, Progress())
    return Dataset.of(experiment, folder, ingested_fleet(folder.record(), folder))


def trained(experiment: Experiment, out: Path) -> tuple[Bundle, Dataset]:
    dataset = run_until("train", experiment, out)
    bundle = Bundle.open(out)
    return bundle, replace(dataset, spec=bundle.manifest.spec)


def routed(bundle: Bundle, windows: Windows) -> Prediction:
    """Forecast one plant's windows as the backtest's `router` does, at the levels of `CORE`."""
    forecast = Replay(bundle.ensemble, windows).route(CORE).finished
    return adapted(windows, forecast, in_turn(windows, forecast, bundle.router.plan.minimise))


def errors(windows: Windows, point: np.ndarray) -> np.ndarray:
    """Return nMAE and nRMSE, in % of capacity."""
    miss = 100 * (point - windows.truth())[windows.scored()].astype(float)
    return np.array([np.abs(miss).mean(), np.sqrt(np.square(miss).mean())])


def pair(values: np.ndarray, form: str = ".2f") -> str:
    return " / ".join(format(value, form) for value in values)
