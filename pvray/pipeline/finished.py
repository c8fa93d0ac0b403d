"""How far a run has come, so that a command for one stage can build on the stages before it."""

from typing import Literal, get_args

from pvray.bundle.run_folder import RunFolder
from pvray.experiment import Experiment

Stage = Literal["ingest", "tune", "train", "backtest", "report"]
STAGES: tuple[Stage, ...] = get_args(Stage)

_RESULTS = {"backtest": "leaderboard.csv", "train": "bundle/manifest.json", "tune": "trials.csv"}


def note_finished(folder: RunFolder, stage: Stage | None) -> None:
    """The stages after it are no longer finished, since what they were built on may have changed."""
    (folder.root / "stage").write_bytes((stage or "").encode())


def finished_stages(folder: RunFolder) -> tuple[Stage, ...]:
    """A run of format 1 has no note, and is judged by its results."""
    present = [stage for stage, result in _RESULTS.items() if (folder.root / result).exists()]
    note = folder.root / "stage"
    last = note.read_bytes().decode() if note.exists() else next(iter(present), "")
    if last not in STAGES:
        return ()
    done = STAGES[: STAGES.index(last) + 1]
    lost = (at for at, stage in enumerate(done) if stage in _RESULTS and stage not in present)
    return done[: next(lost, None)]


def as_recorded(experiment: Experiment, folder: RunFolder, due: tuple[Stage, ...]) -> Experiment:
    """Keep the search that the run was started with, flags and all, and whatever else a finished stage has used."""
    recorded = folder.record().experiment
    if "tune" in due and not folder.record().study:
        return experiment
    kept = ["search", *(["training", "router"] if "train" not in due else [])]
    kept += ["markets"] if "backtest" not in due and "train" not in due else []
    return experiment.model_copy(update={key: getattr(recorded, key) for key in kept})
