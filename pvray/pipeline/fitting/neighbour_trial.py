"""Whether the neighbours' measurements become inputs: a quick LightGBM forecasts the folds with them and without."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from pvray.arrays import Floats
from pvray.evaluation.neighbour_gain import NeighbourGain, gain_by_lead
from pvray.experiment import Experiment
from pvray.features.neighbours.choice import RADIUS_KM
from pvray.models.contract import Job, Prediction
from pvray.models.member import Recipe
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.routing.evidence import block_losses, is_better
from pvray.routing.objective import point_forecast

_RECIPE = Recipe(family="lightgbm", settings={"scope": "fleet", "max_rows": 30_000})
_EFFORT = 0.4
_CONFIDENCE = 0.95


def settle_neighbours(experiment: Experiment, dataset: Dataset, progress: Progress) -> tuple[Dataset, Validation]:
    """Return the dataset as `task.neighbours` wants it, with its folds. What they gain is left in the run folder."""
    wanted, folder = experiment.task.neighbours, dataset.folder
    if not dataset.spec.layout.neighbours:
        folder.neighbour_scores.remove()
        if wanted is True:
            progress.warn(f"task.neighbours has no effect, since no two plants lie within {RADIUS_KM:.0f} km.")
        return dataset, Validation.of(experiment, dataset)

    alone = replace(dataset, spec=dataset.spec.without_neighbours())
    validation, gain = Validation.of(experiment, dataset), folder.neighbour_gain()
    if gain is None or gain.validation != validation.key:
        gain = _measure(experiment, validation, validation.narrowed_to(alone, experiment))
        folder.neighbour_scores.write_json(gain.model_dump(mode="json"))
    if wanted is True or gain.is_evident:
        return dataset, validation
    return alone, validation.narrowed_to(alone, experiment)


def _measure(experiment: Experiment, validation: Validation, alone: Validation) -> NeighbourGain:
    windows = validation.windows
    positions = [np.flatnonzero(fold.validation(windows)) for fold in validation.folds]

    def trial(of: Validation) -> tuple[Floats, Floats]:
        """Return the losses [fold, block] and the point forecasts [window, step]."""
        with threadpool_limits(1):
            forecasts = [of.fit_and_forecast(_RECIPE, fold, Job(_EFFORT), of.windows) for fold in of.folds]
        losses = [
            block_losses(windows[own], of.loss.predictions(forecast), of.loss)
            for own, forecast in zip(positions, forecasts, strict=True)
        ]
        point = point_forecast(Prediction.join(forecasts), of.spec.levels, experiment.router.minimise).point
        return np.array(losses), point

    losses_without, point_without = trial(alone)
    losses_with, point_with = trial(validation)
    return NeighbourGain(
        validation=validation.key,
        is_evident=is_better(losses_with, losses_without, _CONFIDENCE),
        by_lead=gain_by_lead(windows[np.concatenate(positions)], point_without, point_with),
    )
