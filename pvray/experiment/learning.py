"""How models are searched, fitted, routed and scored."""

from typing import Literal

from pydantic import Field, JsonValue, PositiveInt

from pvray.values import Duration, Value

Method = Literal["asha", "bayes", "tpe", "pso"]
PresetName = Literal["fast", "balanced", "best"]
Policy = Literal["team", "shrunk", "soft", "top2", "fixed", "mean", "stacking", "best"]
Objective = Literal["rmse", "mae", "both", "pinball"]


class Search(Value):
    preset: PresetName = "balanced"
    families: tuple[str, ...] | None = Field(None, min_length=1)
    """By default those of the preset; `all` stands for every family that needs no extra."""
    method: Method = "asha"
    early_stopping: bool = True
    """Whether ASHA stops weak trials, under any method, and whether a search ends once its trials stop winning."""
    budget: Duration | None = None
    trials: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0, lt=2**31)
    settings: dict[str, dict[str, JsonValue]] = {}
    """Per family, the settings that are fixed and not searched."""
    start_from: str | None = None
    """An earlier run, whose winners are tried first."""


class Training(Value):
    folds: int = Field(3, ge=2, le=12)
    replicas: int | None = Field(None, ge=1)
    """Workers that fit a pooled model together; by default one per GPU."""
    plants: PositiveInt | Literal["all"] | None = None
    """How many plants the pooled models learn from; by default the preset's."""


class Routing(Value):
    minimise: Objective = "both"
    max_models: int = Field(8, ge=1)
    policy: Policy | None = None
    """By default `team`."""
    adapt: bool = True
    """Whether the last eight weeks' misses correct each forecast, in a task that knows the recent power."""


class ErrorBands(Value):
    """A market that pays by the hourly error, as Korea's does. All figures are shares of capacity."""

    bands: tuple[float, ...] = Field((0.06, 0.08), min_length=1)
    min_output: float = Field(0.10, ge=0, le=1)


class DailyAccuracy(Value):
    """A market that rates each day by 1 - RMSE / capacity and by a pass rate, as China's does."""

    tolerance: float = Field(0.25, gt=0, le=1)


class Markets(Value):
    korea: ErrorBands = ErrorBands()
    china: DailyAccuracy = DailyAccuracy()
