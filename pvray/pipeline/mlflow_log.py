"""Logging a run to MLflow as it goes: one MLflow run, with a child for each trial."""

import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pvray import __version__
from pvray.bundle.manifest import checksum
from pvray.bundle.run_folder import RunFolder
from pvray.cluster.launch import environment
from pvray.errors import UserError
from pvray.evaluation.scores import ROUTER
from pvray.evaluation.trials import Trial
from pvray.experiment import Experiment
from pvray.pipeline.finished import finished_stages
from pvray.pipeline.progress import Progress

_KEY, _PARENT = "pvray.key", "mlflow.parentRunId"
_SCORES = ("nmae", "nrmse", "skill", "pinball", "picp")
_STATUS = {"completed": "FINISHED", "stopped": "FINISHED", "out_of_time": "KILLED", "failed": "FAILED"}
_PATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}
"""By default MLflow retries for minutes, during which no trial would start."""


class MlflowStore:
    """The MLflow experiment that has the name of pvray's."""

    def __init__(self, uri: str, name: str) -> None:
        self._passwords = re.findall(r"://[^/:@]*:([^/]+)@", uri)
        self.address = self.without_password(uri)
        os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # before the import, which would call MLflow's makers
        try:
            import mlflow
        except ImportError:
            raise UserError("--mlflow needs the extra `mlflow`: pip install '.[mlflow]' in a clone of pvray.") from None
        logging.getLogger("mlflow").setLevel(logging.WARNING)
        try:
            with _impatient():
                self.client = mlflow.MlflowClient(uri)
                found = self.client.get_experiment_by_name(name)
                self._experiment = found.experiment_id if found else self.client.create_experiment(name)
        except Exception as error:  # noqa: BLE001 - each kind of store has errors of its own
            raise UserError(
                f"--mlflow {self.address}: {self.reason(error)} Give a server that is running, like "
                "http://127.0.0.1:5000, or a database, like sqlite:///mlflow.db."
            ) from None

    def find(self, key: str) -> Any:
        """Return the newest run with this key, or None."""
        found = self.client.search_runs([self._experiment], f"tags.`{_KEY}` = '{key}'", max_results=1)
        return found[0] if found else None

    def create(self, key: str, name: str, params: Mapping[str, Any], tags: Mapping[str, str]) -> Any:
        from mlflow.entities import Param

        run = self.client.create_run(self._experiment, tags={_KEY: key, **tags}, run_name=name)
        self.client.log_batch(run.info.run_id, params=[Param(name, str(value)) for name, value in params.items()])
        return run

    def log(self, run: Any, metrics: Sequence[tuple[str, float, int]], tags: Mapping[str, str]) -> None:
        """Each metric is a name, a value and a step. With the run's start as their time, MLflow drops repeats."""
        from mlflow.entities import Metric, RunTag

        points = [Metric(name, value, run.info.start_time, step) for name, value, step in metrics]
        self.client.log_batch(run.info.run_id, points, tags=[RunTag(name, value) for name, value in tags.items()])

    def reason(self, error: Exception) -> str:
        return self.without_password(" ".join(str(error).split()))[:300]

    def without_password(self, text: str) -> str:
        for password in self._passwords:
            text = text.replace(f":{password}@", ":***@")
        return text


@contextmanager
def logged_to(
    store: MlflowStore | None, experiment: Experiment, folder: RunFolder, anew: bool, progress: Progress
) -> Iterator[Progress]:
    """Yield a `Progress` that also logs. The same experiment in the same folder goes on in the same MLflow run."""
    if store is None:
        yield progress
        return
    log = _MlflowLog(store, folder, progress)
    log.begin(experiment, anew)
    try:
        yield log
    except BaseException as error:
        log.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    log.end("FINISHED")


class _MlflowLog(Progress):
    def __init__(self, store: MlflowStore, folder: RunFolder, shown: Progress) -> None:
        self._store, self._folder, self._shown = store, folder, shown
        self._run: Any = None
        self._logged: dict[int, Trial] = {}

    def stage(self, name: str) -> None:
        self._shown.stage(name)

    def advance(self, done: float, note: str = "") -> None:
        self._shown.advance(done, note)

    def say(self, text: str) -> None:
        self._shown.say(text)

    def warn(self, text: str) -> None:
        self._shown.warn(text)

    def trials(self, trials: Sequence[Trial]) -> None:
        self._shown.trials(trials)
        self._log_trials(trials)

    def begin(self, experiment: Experiment, anew: bool) -> None:
        content = experiment.model_dump(mode="json")
        key = checksum([str(self._folder.root), content])
        sections = {name: content[name] for name in ("task", "search", "training", "router")}
        params = {f"{name}.{setting}": value for name, keys in sections.items() for setting, value in keys.items()}
        tags = {"pvray.run_folder": str(self._folder.root), "pvray.version": __version__}
        with self._forgiven():
            name = str(self._folder.root).rstrip("/").rpartition("/")[2]
            earlier = None if anew else self._store.find(key)
            self._run = earlier or self._store.create(key, name, params | {"plants": len(experiment.plants)}, tags)
            self._store.client.update_run(self._run.info.run_id, "RUNNING")
            self.say(f"MLflow: run {self._run.info.run_id} of {experiment.name}, at {self._store.address}")

    def end(self, status: str) -> None:
        if status == "FINISHED" and (study := self._folder.record().study):
            self._log_trials(self._folder.trials(study))
        if self._run is None:
            return
        with self._forgiven():
            if status == "FINISHED" and "backtest" in finished_stages(self._folder):
                self._store.log(self._run, list(_test_scores(self._folder.leaderboard())), {})
            self._store.client.set_terminated(self._run.info.run_id, status)

    def _log_trials(self, trials: Sequence[Trial]) -> None:
        for trial in trials:
            if self._run is not None and trial.status != "running" and self._logged.get(trial.number) != trial:
                self._logged[trial.number] = trial
                with self._forgiven():
                    self._log_trial(trial)

    def _log_trial(self, trial: Trial) -> None:
        store, parent, rung = self._store, self._run.info.run_id, max(len(trial.losses) - 1, 0)
        key = checksum([parent, self._folder.record().study, trial.number, trial.recipe.model_dump()])
        params = {"family": trial.recipe.family, **trial.recipe.settings}
        run = store.find(key) or store.create(key, trial.name, params, {_PARENT: parent})
        figures = {"cpu_seconds": trial.cpu_seconds, "forecast_ms": trial.forecast_ms, "team_gain": trial.team_gain}
        metrics = [("loss", loss, folds) for folds, loss in enumerate(trial.losses)]
        metrics += [(name, value, rung) for name, value in figures.items() if value is not None]
        tags = {"status": trial.status, "origin": trial.origin or "", "folds": str(rung), "error": trial.error}
        store.log(run, metrics, tags)
        store.client.set_terminated(run.info.run_id, _STATUS[trial.status])

    @contextmanager
    def _forgiven(self) -> Iterator[None]:
        """A store that fails must not cost the run."""
        try:
            with _impatient():
                yield
        except Exception as error:  # noqa: BLE001 - each kind of store has errors of its own
            self._run = None
            self.warn(
                f"The run goes on without MLflow: {self._store.reason(error)} To log it, run it again afterwards."
            )


def _test_scores(board: pd.DataFrame) -> Iterator[tuple[str, float, int]]:
    """The router's go by their plain names, and the others' like `lightgbm/nmae`."""
    for row in board.to_dict("records"):
        prefix = "" if row["model"] == ROUTER else re.sub(r"[^\w-]", "_", row["model"]) + "/"
        yield from ((prefix + score, row[score], 0) for score in _SCORES if pd.notna(row[score]))


@contextmanager
def _impatient() -> Iterator[None]:
    with environment({name: value for name, value in _PATIENCE.items() if name not in os.environ}):
        yield
