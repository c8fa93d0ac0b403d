"""The two references that every forecast has to beat."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats
from pvray.features.recent import daily_names
from pvray.features.solar import index_scale
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Prediction, S
from pvray.models.lead_groups import RULE_LEADS
from pvray.models.packing import pack, unpack
from pvray.models.registry import family
from pvray.models.settings import Scope, Settings

_TYPICAL_INDEX = 0.55


class Rule(Model[S]):
    """A point forecast by rule, with quantiles from its past errors by lead time, relative to the clear sky."""

    offsets: Floats

    @abstractmethod
    def point(self, windows: Windows) -> Floats:
        """[window, step]"""

    def fit(self, windows: Windows, job: Job) -> None:
        learn = windows.learnable()
        errors = ((windows.truth() - self.point(windows)) / _scale(windows))[learn]
        leads = RULE_LEADS.of(windows)[learn]
        groups = [errors[leads == group] for group in range(RULE_LEADS.size)]
        offsets = [np.quantile(group if len(group) >= 50 else errors, self.spec.levels) for group in groups]
        self.offsets = np.array(offsets, dtype=np.float32)
        job.progress(1)

    def predict(self, windows: Windows) -> Prediction:
        point = self.point(windows)
        return Prediction(point, point[..., None] + self.offsets[RULE_LEADS.of(windows)] * _scale(windows)[..., None])

    def dump(self) -> dict[str, bytes]:
        return {"errors.safetensors": pack({"offsets": self.offsets})}

    def restore(self, files: Mapping[str, bytes]) -> None:
        self.offsets = unpack(files["errors.safetensors"])["offsets"]


class BaselineSettings(Settings):
    scope: Scope = "fleet"
    span_days: int | None = None


@family("persistence", BaselineSettings)
class Persistence(Rule[BaselineSettings]):
    """Repeat the power of the same time of day, on the last day that has it."""

    def point(self, windows: Windows) -> Floats:
        last = windows.daily()[..., daily_names(windows.layout).index("day_before")]
        return np.where(np.isnan(last), _TYPICAL_INDEX * windows.solar("clear_power"), last)


@family("smart-persistence", BaselineSettings)
class SmartPersistence(Rule[BaselineSettings]):
    """Hold the clear-sky index: the last hour's for the next six hours, and the last day's after that."""

    def point(self, windows: Windows) -> Floats:
        return held_index(windows)


def held_index(windows: Windows) -> Floats:
    """[window, step], the forecast of smart persistence."""
    recent = windows.recent()
    day = _first_known(recent["index_1d"], recent["index_7d"], np.full(len(windows), _TYPICAL_INDEX))
    # Near sunrise and sunset the index says more about the horizon than about the clouds.
    sun_was_up = windows.flat.past[windows.index["origin"], -1] > 0.1
    hour = _first_known(np.where(sun_was_up, recent["index_1h"], np.nan), day)
    index = np.where(windows.lead_hours() <= 6, hour[:, None], day[:, None])
    return (index * windows.solar("clear_power")).astype(np.float32)


def _first_known(*candidates: Floats) -> Floats:
    return np.select([np.isfinite(values) for values in candidates], candidates)


def _scale(windows: Windows) -> Floats:
    return index_scale(windows.solar("clear_power"))
