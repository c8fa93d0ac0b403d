"""A family's search space, as the unit cube in which the optimisers work."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pvray.arrays import Floats
from pvray.models.settings import Between, OneOf, Settings

_DRAWN_AT_ONCE = 3


@dataclass(frozen=True)
class Number:
    low: float
    high: float
    log: bool = False
    whole: bool = False

    def value(self, position: float) -> float:
        low, high = self._ends()
        value = low + position * (high - low)
        value = math.exp(value) if self.log else value
        return min(max(round(value) if self.whole else float(f"{value:.4g}"), self.low), self.high)

    def position(self, value: Any) -> float:
        low, high = self._ends()
        value = min(max(value, self.low), self.high)
        return ((math.log(value) if self.log else value) - low) / (high - low)

    def _ends(self) -> tuple[float, float]:
        """Whole numbers reach half a unit further, so that the two ends are as likely as their neighbours."""
        low, high = (self.low - 0.5, self.high + 0.5) if self.whole else (self.low, self.high)
        return (math.log(low), math.log(high)) if self.log else (low, high)


@dataclass(frozen=True)
class Choice:
    options: tuple[Any, ...]

    def value(self, position: float) -> Any:
        return self.options[min(int(position * len(self.options)), len(self.options) - 1)]

    def position(self, value: Any) -> float:
        return ((self.options.index(value) if value in self.options else 0) + 0.5) / len(self.options)


@dataclass(frozen=True)
class Space:
    dimensions: Mapping[str, Number | Choice]
    centre: tuple[float, ...] = ()
    """The point near which random draws fall. Without one they fall anywhere."""

    @classmethod
    def of(cls, settings: type[Settings], fixed: Mapping[str, Any]) -> "Space":
        """Collect the ranges that are written on the fields, but for those that the user has fixed."""
        dimensions: dict[str, Number | Choice] = {}
        for name, field in settings.model_fields.items():
            for mark in () if name in fixed else field.metadata:
                if isinstance(mark, Between):
                    dimensions[name] = Number(mark.low, mark.high, mark.log, field.annotation is int)
                elif isinstance(mark, OneOf):
                    dimensions[name] = Choice(mark.options)
        return cls(dimensions)

    def __len__(self) -> int:
        return len(self.dimensions)

    def without(self, names: Collection[str]) -> "Space":
        return Space({name: dimension for name, dimension in self.dimensions.items() if name not in names})

    def around(self, settings: Mapping[str, Any]) -> "Space":
        return replace(self, centre=tuple(self.point(settings).tolist()))

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw a few settings and leave the rest at the centre. If all are drawn, one nearly always spoils it."""
        point = random.random(len(self))
        if not self.centre:
            return point
        return np.where(random.permutation(len(self)) < _DRAWN_AT_ONCE, point, self.centre)

    def settings(self, point: Floats) -> dict[str, Any]:
        pairs = zip(self.dimensions.items(), point.tolist(), strict=True)
        return {name: dimension.value(position) for (name, dimension), position in pairs}

    def point(self, settings: Mapping[str, Any]) -> Floats:
        return np.array([dimension.position(settings[name]) for name, dimension in self.dimensions.items()])
