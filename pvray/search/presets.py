"""What `fast`, `balanced` and `best` stand for, and the search that an experiment comes to."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from pvray.errors import UserError
from pvray.experiment.learning import PresetName, Search
from pvray.models.registry import BASELINES, POWER_FORECAST, family_names, get_family


@dataclass(frozen=True)
class Preset:
    families: tuple[str, ...]
    """In the order in which they are first tried."""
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
    "fast": Preset(("lightgbm", "extra-trees", "nbeats"), timedelta(minutes=1), 1, 10, 3, 4, 100),
    "balanced": Preset((*_CORE, "catboost", "physical"), timedelta(minutes=5), 2, 25, 8, 6, 100),
    "best": Preset(("all",), timedelta(hours=1), 12, 100, 30, 25, "all"),
}


def searched_families(search: Search) -> list[str]:
    """List the families to search, having checked every name and every fixed setting."""
    for name, settings in search.settings.items():
        get_family(name).configure(settings)
    names: list[str] = []
    for name in search.families or PRESETS[search.preset].families:
        if name == POWER_FORECAST:
            raise UserError(f"{name} is not searched. Each of source.power_forecasts becomes a member by itself.")
        every = (other for other in (*_CORE, *family_names()) if other not in BASELINES and not get_family(other).extra)
        names += every if name == "all" else [get_family(name).name]
    return list(dict.fromkeys(names))


def time_budget(search: Search) -> timedelta | None:
    """Return the time limit. A number of trials alone has none."""
    return search.budget or (None if search.trials else PRESETS[search.preset].budget)
