"""A family with its settings, fitted per plant, over the fleet, or both."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import JsonValue

from pvray.arrays import Ints
from pvray.features.schedule import DAY
from pvray.features.troubles import with_some_neighbours_silent
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Prediction, Spec
from pvray.models.registry import get_family
from pvray.models.specialties import Specialty, examples_for, inputs_of
from pvray.values import Value

MIN_TARGETS = 24
"""With fewer valid targets than this there is nothing to fit."""

Part = str | None
"""A plant's id, or None for the model that is pooled over the fleet."""


class Recipe(Value):
    """How to make a member."""

    family: str
    settings: dict[str, JsonValue] = {}
    label: str = ""
    """For a member that does not go by its family's name."""
    specialty: Specialty | None = None
    """For a member that is there for requests that lack an input."""

    @property
    def name(self) -> str:
        return self.label or self.family

    @property
    def forecast_column(self) -> str:
        """The one forecast that the member rests on, if there is such a one."""
        return str(self.settings.get("forecast_column") or "")

    @property
    def learns_from_examples(self) -> bool:
        return get_family(self.family).model.learns_from_examples

    @property
    def is_slow(self) -> bool:
        """Whether it is pretrained or decomposes its input, which costs too much to do for windows that are made up."""
        family = get_family(self.family)
        return bool(family.extra) or family.model.transform is not Model.transform

    @property
    def faces_troubles(self) -> bool:
        """Whether it is tried on windows that lack an input: a specialist, or a rule, which has nothing to unlearn.

        Other learned members may get by in validation, but they meet such gaps untrained, and fail in another season.
        """
        return bool(self.specialty) or not (self.learns_from_examples or self.is_slow)

    def same_as(self, other: "Recipe") -> bool:
        """Compare what the two would build, whichever settings they spell out."""
        configure = get_family(self.family).configure
        return self.family == other.family and configure(self.settings) == configure(other.settings)

    def build(self, spec: Spec) -> Model[Any]:
        return get_family(self.family).build(self.settings, spec)

    def parts(self, plants: list[str]) -> list[Part]:
        """List the models that make up the member for these plants."""
        scope = get_family(self.family).configure(self.settings).scope
        return [*([None] if scope != "plant" else []), *(plants if scope != "fleet" else [])]

    def training_set(self, windows: Windows, part: Part, seed: int) -> Windows:
        """Select the windows that a part learns from."""
        keep = windows.learnable().sum(axis=1) > 0
        if part is not None:
            keep &= windows.is_of([part])
        span = get_family(self.family).configure(self.settings).span_days
        if span is not None and keep.any():
            keep &= windows.issued_at > windows.issued_at[keep].max() - span * DAY
        chosen = examples_for(self.specialty, windows[keep].per_size(), seed)
        return with_some_neighbours_silent(chosen, seed) if self.learns_from_examples else chosen

    def fit_part(self, windows: Windows, part: Part, spec: Spec, job: Job) -> Model[Any] | None:
        """Fit one part, or return None where there is too little to learn from."""
        chosen = self.training_set(windows, part, spec.seed)
        if chosen.learnable().sum() < MIN_TARGETS:
            return None
        model = self.build(spec)
        model.fit(chosen, job)
        return model

    def fit(self, windows: Windows, spec: Spec, job: Job) -> "Member":
        parts = self.parts(list(windows.by_plant()))
        models = {
            part: self.fit_part(windows, part, spec, job.part(at / len(parts), (at + 1) / len(parts)))
            for at, part in enumerate(parts)
        }
        return Member(spec, models.get, specialty=self.specialty)


@dataclass(frozen=True)
class Member:
    spec: Spec
    part: Callable[[Part], Model[Any] | None]
    """Looks a fitted model up, which lets a server load it on demand."""
    without_neighbours: Callable[[], Model[Any] | None] = field(default=lambda: None)
    """Looks up the pooled model's twin that never read neighbours. It answers where they are all silent."""
    specialty: Specialty | None = None

    def models(self, plant: str) -> list[Model[Any]]:
        """Return the models that forecast for a plant; none if it is new and nothing is pooled."""
        return [model for model in (self.part(plant), self.part(None)) if model is not None]

    def predict(self, windows: Windows) -> Prediction:
        """Average the parts that cover each window. It is NaN where none does."""
        shape = (len(windows), self.spec.layout.steps)
        point, quantiles = np.zeros(shape, np.float32), np.zeros((*shape, len(self.spec.levels)), np.float32)
        count = np.zeros(len(windows), np.float32)
        daytime = windows.daytime().sum(axis=1) > 0
        for model, positions in self._assignments(windows):
            count[positions] += 1
            if len(by_day := positions[daytime[positions]]):
                own = windows if len(by_day) == len(windows) else windows[by_day]
                if own.layout.neighbours and not model.spec.layout.neighbours:
                    own = own.without_neighbours()
                prediction = model.predict(inputs_of(self.specialty, own).per_size())
                point[by_day] += prediction.point
                quantiles[by_day] += prediction.quantiles
        count[count == 0] = np.nan
        divisor = count[:, None] / windows.size()
        return Prediction(point / divisor, quantiles / divisor[..., None]).deliverable(windows)

    def _assignments(self, windows: Windows) -> Iterator[tuple[Model[Any], Ints]]:
        """Yield each model with the positions of the windows that it forecasts."""
        pooled = np.ones(len(windows), bool)
        if windows.layout.neighbours and (twin := self.without_neighbours()):
            pooled = windows.hears_neighbours()
            yield twin, np.flatnonzero(~pooled)
        for part, positions in ((None, np.flatnonzero(pooled)), *windows.by_plant().items()):
            if (model := self.part(part)) is not None:
                yield model, positions
