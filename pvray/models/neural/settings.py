"""The settings that all networks have."""

from typing import Annotated, Literal

from pydantic import Field

from pvray.features.layout import MAX_LOOKBACK
from pvray.models.settings import Between, OneOf, Scope, Settings

Count = Annotated[int, Field(ge=1)]
Lookback = Annotated[int, Field(ge=4, le=MAX_LOOKBACK)]
Dropout = Annotated[float, Field(ge=0, lt=1)]
Rate = Annotated[float, Field(gt=0, le=1)]


class TrainingSettings(Settings):
    """Training is short and decay strong: a year holds few independent days, and a network soon knows them by heart."""

    scope: Annotated[Scope, OneOf("fleet", "fleet", "both")] = "fleet"
    epochs: Annotated[Count, Between(4, 40, log=True)] = 10
    max_updates: Annotated[Count, Between(400, 2000, log=True)] = 800
    """Ends the training before `epochs` does, which bounds its time whatever the history's length."""
    batch_size: Count = 64
    learning_rate: Annotated[Rate, Between(5e-4, 1e-2, log=True)] = 3e-3
    weight_decay: Annotated[float, Between(0.03, 3, log=True), Field(ge=0)] = 0.4
    dropout: Annotated[Dropout, Between(0, 0.3)] = 0.1
    clip_norm: Annotated[float | None, Field(gt=0)] = None
    """Gradients are scaled down to this norm."""


class NetworkSettings(TrainingSettings):
    lookback: Annotated[Lookback, OneOf(12, 24, 48)] = 24
    """How many past steps the network reads."""
    target: Literal["power", "index"] = "index"
    """Learn power itself, or its clear-sky index, which carries over better to a season not yet seen."""
    strategy: Literal["mimo", "direct", "recursive"] = "mimo"
    """One network for the whole horizon, one for each stage of it, or one that is fed its own forecasts."""
    stages: Count = 4
    """How many stretches `direct` and `recursive` cut the horizon into; at most one for each step."""
