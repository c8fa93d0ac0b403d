"""A trial's first rung: the newest fold at a share of the epochs, rounds or trees, and of a large fleet."""

from typing import Any

import numpy as np

from pvray.arrays import Bools
from pvray.bundle.manifest import checksum
from pvray.evaluation.trials import Trial
from pvray.models.contract import Job
from pvray.models.packing import pack
from pvray.pipeline.fitting.transforms import attach_transforms
from pvray.pipeline.fitting.validation import Validation, checked_forecast, timed_forecast
from pvray.search.tryouts import probe_effort
from pvray.storage import Location

_FEWEST_PLANTS = 5
_MOST_TRYOUT_WINDOWS = 5000  # a transform such as ICEEMDAN costs the same for each, whatever the effort


def probe(trial: Trial, validation: Validation, job: Job) -> dict[str, Any]:
    """Return the trial's `losses` and `forecast_ms`. A tryout's forecast is kept, to be blended with the others'."""
    chosen, fold = probed_windows(trial, validation), validation.folds[-1]
    windows = validation.windows if chosen.all() else validation.windows[chosen]
    attach_transforms(windows, [trial.recipe], validation.spec, validation.cache)
    member = trial.recipe.fit(windows[fold.training(windows)], validation.spec, job)
    held_out = windows[fold.validation(windows)]
    forecast = checked_forecast(member, held_out)
    if trial.origin == "tryout":
        probe_file(trial, validation).write_bytes(pack({"predictions": validation.loss.predictions(forecast)}))
    return {
        "losses": (validation.score(forecast, held_out),),
        "forecast_ms": round(timed_forecast(member, held_out), 2),
    }


def probed_windows(trial: Trial, validation: Validation) -> Bools:
    """[window], those of the validation that the probe learns from or forecasts."""
    windows = validation.windows
    chosen = np.ones(len(windows), bool)
    plants = np.unique(windows.plant[validation.folds[-1].validation(windows)])
    if len(plants) > _FEWEST_PLANTS:
        chosen = np.isin(windows.plant, plants[: Job(probe_effort(trial)).scaled(len(plants), _FEWEST_PLANTS)])
    if trial.origin == "tryout":
        chosen[np.random.default_rng(0).permutation(np.flatnonzero(chosen))[_MOST_TRYOUT_WINDOWS:]] = False
    return chosen


def probe_file(trial: Trial, validation: Validation) -> Location:
    return validation.cache / "probes" / f"{checksum([validation.key, trial.recipe.model_dump()])[:24]}.safetensors"
