"""What the gradient-boosting families share."""

from typing import Annotated

from pydantic import Field

from pvray.models.settings import Between, OneOf, Scope
from pvray.models.tabular.base import TabularSettings

_ANCHORS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


class BoostingSettings(TabularSettings):
    scope: Annotated[Scope, OneOf("fleet", "both")] = "fleet"
    rounds: Annotated[int, Between(100, 600, log=True), Field(ge=1)] = 250
    learning_rate: Annotated[float, Between(0.01, 0.1, log=True), Field(gt=0, le=1)] = 0.03
    feature_share: Annotated[float, Between(0.1, 0.8), Field(gt=0, le=1)] = 0.25
    row_share: Annotated[float, Between(0.3, 1.0), Field(gt=0, le=1)] = 0.5
    max_rows: int = Field(60_000, ge=100)


def anchor_levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    """Choose the levels that get a booster of their own; the others are interpolated."""
    return (0.05, 0.5, 0.95) if len(levels) <= len(_ANCHORS) else _ANCHORS
