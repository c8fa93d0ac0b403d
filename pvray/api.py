"""What the commands do, for Python. None of it imports Ray before a cluster is needed."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.data.memory_table import from_frame
from pvray.errors import UserError
from pvray.evaluation.trials import trial_table
from pvray.experiment import load_experiment
from pvray.experiment.overrides import with_search
from pvray.forecasting.forecaster import Forecaster
from pvray.models.registry import family_names
from pvray.pipeline import comparison
from pvray.pipeline.progress import Progress
from pvray.pipeline.run import Stage, refit_run, run_stages
from pvray.pipeline.supplies import Supplies
from pvray.storage import Location

Place = str | os.PathLike[str]


class Run:
    """The results in a run folder."""

    def __init__(self, path: Place) -> None:
        self._folder = RunFolder.of(path)
        self._record = self._folder.record()
        self.path = str(self._folder.root)

    def leaderboard(self) -> pd.DataFrame:
        return self._folder.leaderboard()

    def backtest(self) -> pd.DataFrame:
        self.leaderboard()
        return self._folder.backtest.read_parquet()

    def totals(self) -> pd.DataFrame:
        """Return the router's backtest in kWh, by day and by group."""
        self.leaderboard()
        if not self._folder.totals.exists():
            raise UserError(f"{self.path} has no totals yet. Run `pvray backtest EXPERIMENT --out {self.path}`.")
        return self._folder.totals.read_parquet()

    def trials(self) -> pd.DataFrame:
        return trial_table(self._folder.trials(self._record.study))


def run(
    experiment: Place | Mapping[str, Any],
    out: Place,
    *,
    families: Sequence[str] | None = None,
    search: str | None = None,
    preset: str | None = None,
    budget: str | None = None,
    trials: int | None = None,
    seed: int | None = None,
    start_from: Place | None = None,
    address: str | None = None,
    overwrite: bool = False,
    until: Stage = "report",
    data: Mapping[str, pd.DataFrame] | None = None,
    refit: bool = False,
    mlflow: str | None = None,
) -> Run:
    """Run an experiment's stages up to `until`. Called again, it resumes.

    It uses the Ray cluster that the caller is connected to, or the one at `address`, or else starts its own.

    Args:
        experiment: An experiment file, or a dict with its keys. Paths in a dict are relative to the working directory.
        out: The run folder.
        families, search, preset, budget, trials, seed, start_from: These replace the keys of `search`.
        address: Of a Ray cluster.
        overwrite: Replace the results of another experiment in `out`.
        until: The last stage: ingest, tune, train, backtest or report.
        data: By plant id, a DataFrame in place of its file. The keys of `source` say how it is read. If the
            experiment lists no plants, these are its plants.
        refit: Then fit the members again on all the data. `load` and `serve` take those.
        mlflow: An MLflow tracking URI, to which the run and its trials are logged. It needs the extra `mlflow`.

    Example:
        >>> run = pvray.run({"task": {"every": "1h", "horizon": "4h"}}, "runs/roof", data={"roof": frame})
    """
    if not isinstance(data, Mapping | None):
        raise UserError('data: give a DataFrame for each plant, like data={"roof": frame}.')
    frames = {str(plant): from_frame(plant, frame) for plant, frame in (data or {}).items()}
    changes = {"families": families, "preset": preset, "budget": budget, "trials": trials, "seed": seed}
    loaded = with_search(load_experiment(experiment, frames), method=search, start_from=start_from, **changes)
    folder, supplies = RunFolder.of(out), Supplies(frames)
    run_stages(loaded, folder, until, address, overwrite, Progress(), supplies=supplies, refit=refit, mlflow=mlflow)
    return Run(out)


def demo(out: Place = "runs/demo") -> Run:
    """Run the whole job on the two real plants that come with the install."""
    from pvray.pipeline.demo import demo_experiment

    run_stages(demo_experiment(), RunFolder.of(out), "report", None, False, Progress())
    return Run(out)


def refit(run: Place, out: Place, *, address: str | None = None) -> Forecaster:
    """Refit a run's members on all of its data, the test period included, and write them to `out` as a bundle."""
    refit_run(RunFolder.of(run), Location.of(out), address, Progress())
    return load(out)


def compare(*runs: Place, against: Place | None = None) -> dict[str, Any]:
    """Score runs, and any file of another forecaster, on the targets that all have. Each is set against the first."""
    return comparison.compare([os.fspath(run) for run in runs], os.fspath(against) if against else None)


def load(run: Place) -> Forecaster:
    """Open a run folder or a bundle for forecasting. This needs no cluster."""
    bundle = Bundle.open(run)
    bundle.verify()
    return Forecaster(bundle)


def serve(
    *runs: Place,
    host: str = "127.0.0.1",
    port: int = 8000,
    state: Place | None = None,
    replicas: int = 1,
    memory_mb: int = 1024,
    member_timeout: float = 10,
    live: bool = False,
    outbox: Place | None = None,
    retrain: str | None = None,
    retain: str | None = None,
    store: str | None = None,
    dashboard: bool = True,
    address: str | None = None,
) -> None:
    """Serve runs over HTTP until interrupted. Any host but loopback needs a key in PVRAY_API_KEY.

    It uses the Ray cluster that the caller is connected to, or the one at `address`, or else starts its own.
    """
    from pvray.serving.server import serve_until_interrupted, settings_of

    limits = {"replicas": replicas, "memory_mb": memory_mb, "member_timeout": member_timeout}
    kept = {"state": state and os.fspath(state), "store": store, "retain": retain}
    unattended = {"live": live, "outbox": outbox and os.fspath(outbox), "retrain": retrain}
    settings = settings_of(runs=[os.fspath(run) for run in runs], **limits, **kept, **unattended)
    serve_until_interrupted(settings, host, port, dashboard, address)


def families() -> list[str]:
    """List the names of the model families."""
    return family_names()
