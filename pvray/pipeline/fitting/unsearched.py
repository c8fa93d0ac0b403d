"""The members that join the search's winners because of what the data holds."""

from collections.abc import Iterator, Sequence

import numpy as np

from pvray.errors import UserError
from pvray.evaluation.scores import HINDSIGHT, ROUTER
from pvray.experiment import Experiment, source
from pvray.features.layout import Layout
from pvray.features.schedule import DAY, issue_times
from pvray.features.troubles import possible_troubles
from pvray.models.member import Recipe
from pvray.models.pretrained.checkpoint import MissingWeights, is_installed, present_weights
from pvray.models.registry import CHRONOS, POWER_FORECAST, family_names, get_family
from pvray.models.specialties import Specialty
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress

SHORT_HISTORY_DAYS = 90
_MOST_CHRONOS_FORECASTS = 3000  # each takes about half a CPU second
_TREES = ("lightgbm", "catboost", "xgboost", "extra-trees")
_COPIED: dict[Specialty, tuple[tuple[str, ...], ...]] = {
    "with-gaps": (_TREES, ("mlp", "nbeats", "nhits")),
    "without-history": (_TREES, ("nbeats", "nhits", "mlp")),
}
"""Of each kind, the first family that the run has."""


def unsearched_members(
    experiment: Experiment, dataset: Dataset, validation: Validation, progress: Progress
) -> list[Recipe]:
    """Other forecasters always join. An experiment that names its families gets no further ones."""
    members = list(power_forecast_members(dataset.spec.layout))
    if experiment.search.families is None:
        members += [*weather_source_members(dataset.spec.layout), *_chronos(experiment, dataset, validation, progress)]
    return members


def specialists(winners: Sequence[Recipe], layout: Layout) -> list[Recipe]:
    """Copy a family of trees and a network for each specialty that the run's inputs call for."""
    wanted: list[Specialty] = ["with-gaps"] if possible_troubles(layout) else []
    if layout.recent_power and layout.forecast:  # without weather there is little to learn that the first does not
        wanted.append("without-history")
    learners = {recipe.family: recipe for recipe in winners if recipe.learns_from_examples and not recipe.is_slow}
    copies = []
    for specialty in wanted:
        chosen = [next((name for name in kind if name in learners), None) for kind in _COPIED[specialty]]
        for family in list(filter(None, chosen)) or list(learners)[:1]:
            settings = learners[family].settings | {"scope": "fleet"}
            copies.append(Recipe(family=family, settings=settings, label=f"{family}-{specialty}", specialty=specialty))
    return copies


def power_forecast_members(layout: Layout) -> Iterator[Recipe]:
    taken = (*family_names(), HINDSIGHT, *(member.name for member in weather_source_members(layout)))
    for name in layout.power_forecasts:
        if name in taken or name.partition("-")[0] == ROUTER:
            raise UserError(f"power_forecasts.{name}: the leaderboard has a row of that name. Choose another name.")
        settings = get_family(POWER_FORECAST).spelled_out({"forecast_column": source.POWER_FORECAST + name})
        yield Recipe(family=POWER_FORECAST, settings=settings, label=name)


def weather_source_members(layout: Layout) -> Iterator[Recipe]:
    for name in layout.sources:
        settings = get_family("physical").spelled_out({"forecast_column": f"ghi_{name}"})
        yield Recipe(family="physical", settings=settings, label=f"physical-{name}")


def _chronos(experiment: Experiment, dataset: Dataset, validation: Validation, progress: Progress) -> list[Recipe]:
    sample = (dataset.plants[plant] for plant in dataset.sample)
    days = np.median([min(plant.last, dataset.test_from) - plant.first for plant in sample]) / DAY
    if days >= SHORT_HISTORY_DAYS or not dataset.task.recent_power:
        return []
    short = f"The history before the test is short, at {days:.0f} days"
    if not is_installed():
        progress.say(f"{short}. With the extra `chronos`, a pretrained model would join the members.")
        return []
    until = dataset.task.test_until.timestamp() if dataset.task.test_until else np.inf
    tests = (
        issue_times(dataset.task, plant.site, max(plant.first, dataset.test_from), int(min(plant.last, until)))
        for plant in dataset.plants.values()
    )
    count = sum(map(len, tests)) + sum(fold.validation(validation.windows).sum() for fold in validation.folds)
    if count > _MOST_CHRONOS_FORECASTS:
        progress.say(f"{short}, but {CHRONOS} would be slow on {count:,} forecasts. To use it, name it in --families.")
        return []
    try:
        present_weights()
    except MissingWeights as error:
        progress.warn(f"The run goes on without {CHRONOS}: {error}")
        return []
    progress.say(f"{short}, so {CHRONOS} joins the members.")
    return [
        Recipe(family=CHRONOS, settings=get_family(CHRONOS).spelled_out(experiment.search.settings.get(CHRONOS, {})))
    ]
