"""Train the compact N-BEATS in Darts and in pvray on one plant, on one core. Needs `pip install darts`.

python benchmarks/nbeats.py EXPERIMENT

Both read 288 steps of the same channels and no weather forecast, in batches of 64, and have 2 stacks of one block of
4 layers of 64. pvray's also has its quantiles and its block for the sun and the plant's recent behaviour.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from darts import TimeSeries
from darts.models import NBEATSModel
from families import LEVELS, split
from pytorch_lightning import Callback

from pvray.experiment import load_experiment
from pvray.features.windows import Windows
from pvray.models.contract import Job, Spec
from pvray.models.member import Recipe

LOOKBACK, BATCH, EPOCHS = 288, 64, 4
UPDATES = (25, 100, 1000)


class Stopwatch(Callback):
    """Keeps the CPU time spent in training, without validation, and the validation loss after each epoch."""

    def __init__(self, between: Callable[[], object]) -> None:
        self.seconds, self.windows, self.between = 0.0, 0, between
        self.epochs: list[tuple[float, float]] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.start = time.process_time()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, at: int) -> None:
        self.windows += BATCH

    def on_validation_start(self, *_: Any) -> None:
        self.seconds += time.process_time() - self.start

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self.epochs.append((float(trainer.callback_metrics["val_loss"]), self.seconds))

    def on_train_epoch_end(self, *_: Any) -> None:
        with torch.random.fork_rng([]):
            self.between()


def series(windows: Windows, training: Windows) -> tuple[TimeSeries, TimeSeries]:
    """Return the power and the standardised covariates that these consecutive windows span."""
    past, seen = windows.flat.past, training.flat.past[: training.rows.max()]
    rows = slice(max(windows.index["origin"].min() + 1 - LOOKBACK, 0), windows.rows.max() + 1)
    covariates = (past[rows, 1:] - np.nanmean(seen[:, 1:], axis=0)) / np.nanstd(seen[:, 1:], axis=0)
    covariates = np.concatenate([covariates, np.isnan(past[rows, :1])], axis=1)
    return TimeSeries.from_values(np.nan_to_num(past[rows, :1])), TimeSeries.from_values(np.nan_to_num(covariates))


def train_darts(training: Windows, validation: Windows, between: Callable[[], object]) -> tuple[Stopwatch, int]:
    watch = Stopwatch(between)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    model = NBEATSModel(
        LOOKBACK,
        training.layout.steps,
        num_stacks=2,
        num_blocks=1,
        num_layers=4,
        layer_widths=64,
        activation="GELU",
        dropout=0.05,
        batch_size=BATCH,
        n_epochs=EPOCHS,
        random_state=0,
        pl_trainer_kwargs={"accelerator": "cpu", "callbacks": [watch], **quiet},
    )
    (power, covariates), (later_power, later_covariates) = series(training, training), series(validation, training)
    model.fit(power, past_covariates=covariates, val_series=later_power, val_past_covariates=later_covariates)
    return model.trainer.callbacks[0], sum(w.numel() for w in model.model.parameters() if w.requires_grad)


def train_pvray(training: Windows, validation: Windows, updates: int) -> tuple[float, float, int]:
    """Return the validation loss, the CPU time of the whole fit, and the number of parameters."""
    settings = {"lookback": LOOKBACK, "batch_size": BATCH, "max_updates": updates, "epochs": 1000}
    model = Recipe(family="nbeats", settings=settings).build(Spec(layout=training.layout, levels=LEVELS))
    start = time.process_time()
    model.fit(training, Job())
    seconds = time.process_time() - start
    error = model.predict(validation).deliverable(validation).point - np.nan_to_num(
        training.flat.past[validation.rows, 0]
    )
    return float(np.mean(error**2)), seconds, model.parameters()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment")
    experiment = load_experiment(parser.parse_args().experiment)
    torch.set_num_threads(1)
    experiment = experiment.model_copy(update={"plants": experiment.plants[:1]})
    step = split(experiment).training.sites[0].step
    at_every_step = experiment.task.model_copy(update={"every": step})
    windows = split(experiment.model_copy(update={"task": at_every_step}), weather=False).training[LOOKBACK:]
    cut = len(windows) * 4 // 5
    training, validation = windows[: cut - windows.layout.steps], windows[cut:]

    *_, size = train_pvray(training, validation, UPDATES[0])
    # A shared machine's speed drifts, so pvray takes a turn after each of Darts's epochs.
    turns: list[float] = []
    darts, darts_size = train_darts(
        training, validation, lambda: turns.append(train_pvray(training, validation, UPDATES[-1])[1])
    )
    runs = [(updates, *train_pvray(training, validation, updates)) for updates in UPDATES]

    theirs, ours = darts.windows / darts.seconds, UPDATES[-1] * BATCH / np.mean(turns)
    print(f"Darts {darts_size:,} parameters, {theirs:,.0f} windows/s")
    print(f"pvray {size:,} parameters, {ours:,.0f} windows/s: {ours / theirs:.2f} times as many")
    best, needed = min(darts.epochs)
    print(f"Darts's best of {EPOCHS} epochs: validation MSE {best:.5f} after {needed:.1f} s")
    for updates, loss, seconds, _ in runs:
        reached = f", {needed / seconds:.1f} times as fast" if loss <= best else ""
        print(f"pvray, {updates:4} updates: {loss:.5f} after {seconds:.1f} s{reached}")


if __name__ == "__main__":
    main()
