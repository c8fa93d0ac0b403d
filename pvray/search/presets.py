"""What `fast`, `balanced` and `best` stand for, and the search that an experiment comes to."""

import logging
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from pvray.errors import UserError
from pvray.experiment.learning import PresetName, Search
from pvray.models.registry import BASELINES, POWER_FORECAST, family_names, get_family

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Preset:
    families: tuple[str, ...]
    """Those that are always fitted, in the order in which they are first tried."""
    newcomers: int
    """How many of the other installed families can earn a place in tryouts."""
    budget: timedelta
    search_folds: int
    """How many of the newest folds a trial is scored on."""
    plants: int
    """The search and the router learn from at most this many plants."""
    predictor_trials: int
    patience: int
    """A family is left alone after this many of its trials in a row have failed to win."""
    training_plants: int | Literal["all"]
    """The default of `training.plants`. On 300 homes, accuracy stops improving at about 100."""


_CORE = ("lightgbm", "extra-trees", "nbeats", "nhits", "mlp")

PRESETS: dict[PresetName, Preset] = {
    "fast": Preset(("lightgbm", "extra-trees", "nbeats"), 0, timedelta(minutes=1), 1, 10, 3, 4, 100),
    "balanced": Preset((*_CORE, "catboost", "physical"), 2, timedelta(minutes=5), 2, 25, 8, 6, 100),
    "best": Preset(("all",), 0, timedelta(hours=1), 12, 100, 30, 25, "all"),
}


def searched_families(search: Search) -> list[str]:
    """List the families that are always fitted, having checked every name and every fixed setting."""
    for name, settings in search.settings.items():
        get_family(name).configure(settings)
    names: list[str] = []
    for name in search.families or PRESETS[search.preset].families:
        if name == POWER_FORECAST:
            raise UserError(f"{name} is not searched. Each of source.power_forecasts becomes a member by itself.")
        every = (other for other in (*_CORE, *family_names()) if other not in BASELINES and not get_family(other).extra)
        names += every if name == "all" else [get_family(name).name]
    return list(dict.fromkeys(names))


def tryout_families(search: Search) -> list[str]:
    """List the other installed families, which may earn a place. A search that names its families has none."""
    preset = PRESETS[search.preset]
    if search.families or not preset.newcomers:
        return []
    return [name for name in family_names() if name not in (*BASELINES, *preset.families) and _is_ready(name)]


def _is_ready(name: str) -> bool:
    try:
        return not get_family(name).extra
    except Exception:  # a broken plug-in must not end a run that did not ask for it
        logger.exception("The family %s cannot be loaded", name)
        return False


def time_budget(search: Search) -> timedelta | None:
    """Return the time limit. A number of trials alone has none."""
    return search.budget or (None if search.trials else PRESETS[search.preset].budget)
