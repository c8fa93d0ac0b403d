"""Optional cleaning and gap filling of the models' inputs."""

from datetime import timedelta
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from pvray.values import Duration, Value


class Cleaning(Value):
    """Everything is off by default: faults are masked, and models see the mask. The truth is never cleaned."""

    iqr: float | None = Field(None, gt=0)
    """Mask values this many interquartile ranges outside the quartiles of `window`. Seman et al. use 2."""
    zscore: float | None = Field(None, gt=0)
    """Mask values this many standard deviations from the mean of the last day. Seman et al. use 2.5."""
    smooth: Duration | None = Field(None, le=timedelta(hours=6))
    """The length of a trailing mean."""
    fill: tuple[Literal["linear", "similar", "knn"], ...] = ()
    """`linear` bridges gaps up to `max_gap`; `similar` or `knn` fills the rest from `window`."""
    max_gap: Duration = Field(timedelta(hours=3), le=timedelta(days=1))
    window: Duration = Field(timedelta(days=7), ge=timedelta(days=1), le=timedelta(days=60))

    @field_validator("fill", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        return (value,) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_kind_of_neighbour(self) -> Self:
        if {"similar", "knn"} <= set(self.fill):
            raise ValueError("fill takes similar or knn, not both")
        return self
