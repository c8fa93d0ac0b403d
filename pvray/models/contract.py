"""What a model family has to do, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from pvray.arrays import Floats
from pvray.features.layout import Layout
from pvray.features.windows import Windows
from pvray.models.settings import Settings
from pvray.values import Value

S = TypeVar("S", bound=Settings)

_NEAR_LIMIT = 0.95


class Spec(Value):
    """What a run asks of all its models."""

    layout: Layout
    levels: tuple[float, ...]
    """Quantile levels in rising order. 0.05, 0.5 and 0.95 are always among them."""
    seed: int = 0

    def without_neighbours(self) -> "Spec":
        return self.model_copy(update={"layout": self.layout.without_neighbours()})


class Prediction(NamedTuple):
    """Power per unit of capacity."""

    point: Floats
    """[window, step]"""
    quantiles: Floats
    """[window, step, level]"""

    @classmethod
    def unknown(cls, windows: Windows, spec: Spec) -> "Prediction":
        """Return NaN for every value."""
        quantiles = np.full((len(windows), spec.layout.steps, len(spec.levels)), np.nan, np.float32)
        return cls(quantiles[..., 0], quantiles)

    @classmethod
    def join(cls, parts: Iterable["Prediction"]) -> "Prediction":
        """Put the predictions of several sets of windows end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def stack(cls, members: Iterable["Prediction"]) -> "Prediction":
        """Lay several predictions of the same windows along a new first axis."""
        return cls(*map(np.stack, zip(*members, strict=True)))

    def deliverable(self, windows: Windows) -> "Prediction":
        """Sort the quantiles, bound all to what the plant can deliver, and make the night zero."""
        daytime, limit = windows.daytime(), windows.limit()
        point = np.where(daytime, np.clip(self.point, 0, limit), 0)
        quantiles = np.where(daytime[..., None], np.clip(np.sort(self.quantiles), 0, limit[..., None]), 0)
        if (has_plateau := windows.per_site(lambda site: site.has_plateau)).any():
            # Power sits at a plateau for hours, so an upper bound just under it would miss all of them.
            near = np.maximum(np.where(has_plateau, _NEAR_LIMIT * limit, np.inf), point)
            quantiles = np.where(quantiles > near[..., None], limit[..., None], quantiles)
        return Prediction(point.astype(np.float32), quantiles.astype(np.float32))


class Explanation(Value):
    """One chart's worth of why a model forecast what it did: named series over shared labels."""

    title: str
    kind: Literal["bars", "lines", "heatmap"]
    axis: str
    """What the labels are, such as `feature` or `step`."""
    labels: tuple[str | float, ...]
    series: dict[str, tuple[float, ...]]


@dataclass(frozen=True)
class Job:
    """The means for one fit."""

    effort: float = 1.0
    """The fidelity: the share of its epochs, rounds, trees or rows that the family should spend."""
    threads: int = 1
    device: str = "cpu"
    progress: Callable[[float], None] = field(default=lambda done: None)
    """To be called with the share done, about every second. It raises to end a fit that is out of time."""
    replicas: int = 1
    """How many processes fit one model, each on its own shard. For a network, `torch.distributed` is then set up."""
    checkpoint: Callable[[bytes], None] | None = None
    """Takes a network's training state. All replicas call it together."""
    resume: bytes | None = None
    """The last state given to `checkpoint` by a fit that was cut short."""
    network: Mapping[str, Any] = field(default_factory=dict)
    """For LightGBM's replicas, the parameters by which they find each other."""
    from_leader: Callable[[Any], Any] = field(default=lambda value: value)
    """Gives each of LightGBM's replicas the first one's value. All call it together."""

    def part(self, start: float, end: float) -> "Job":
        """Return the job for the stretch of this one from `start` to `end`."""
        return replace(self, progress=lambda done: self.progress(start + done * (end - start)))

    def scaled(self, count: int, least: int = 1) -> int:
        """Return the share of `count` that the effort pays for."""
        return min(max(round(count * self.effort), least), count)


@dataclass(frozen=True)
class Needs:
    """What one fit asks of the cluster. The GPU is a share of one, and is dropped where there is none."""

    cpus: int = 1
    gpus: float = 0.0


class Transform(NamedTuple):
    """A costly function of each window's trailing power, which the pipeline spreads out and caches."""

    name: str
    """Holds every parameter, since results are cached under it."""
    lookback: int
    apply: Callable[[Floats], Floats]
    """From [window, lookback], with NaN for gaps, to [window, ...]. A row's result depends on that row alone."""

    def of(self, windows: Windows) -> Floats:
        return windows.derive(self.name, lambda part: self.apply(part.past(self.lookback)[..., 0]))


class Model(ABC, Generic[S]):
    """One fitted model, of one plant or of a fleet. Given the same seed and windows, it gives the same result."""

    needs: ClassVar[Needs] = Needs()
    data_parallel: ClassVar[bool] = False
    """Whether `fit` honours `Job.replicas`."""
    learns_from_examples: ClassVar[bool] = False
    """Whether it takes each window as an example, as trees and networks do and rules do not.

    Such a model is also shown windows with inputs withheld, and may learn from a sample of all plants' windows.
    """

    def __init__(self, settings: S, spec: Spec) -> None:
        self.settings = settings
        self.spec = spec

    @abstractmethod
    def fit(self, windows: Windows, job: Job) -> None:
        """Learn `windows.truth()` where `windows.learnable()`."""

    @abstractmethod
    def predict(self, windows: Windows) -> Prediction:
        """Return finite values wherever `windows.daytime()`, whatever inputs are missing.

        A window's forecast does not depend on the other windows in the call.
        """

    @abstractmethod
    def dump(self) -> dict[str, bytes]:
        """Return what was learned as named files, in formats that cannot run code."""

    @abstractmethod
    def restore(self, files: Mapping[str, bytes]) -> None:
        """Take back what `dump` returned."""

    def parameters(self) -> int:
        """Count the learned numbers: weights, or tree nodes."""
        return 0

    def explain(self, windows: Windows) -> list[Explanation]:
        """Say what drove the forecasts of these windows, on average."""
        return []

    def transform(self) -> Transform | None:
        """Name the costly input that this model needs, if any."""
        return None

    def move_to(self, device: str) -> None:
        """Forecast on this device from now on, where the family can."""
