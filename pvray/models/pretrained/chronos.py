"""Chronos-2 (Ansari et al., doi:10.48550/arXiv.2510.15821), with the weather forecast as its known covariates."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.experiment.source import POWER_FORECAST
from pvray.features.context import Context, context
from pvray.features.layout import CONTEXT_SECONDS
from pvray.features.schedule import DAY
from pvray.features.solar import index_scale
from pvray.features.windows import Windows
from pvray.models.contract import Job, Model, Needs, Prediction
from pvray.models.levels import at_levels
from pvray.models.physical import Physical, PhysicalSettings
from pvray.models.pretrained.checkpoint import Weights, load, present_weights
from pvray.models.registry import CHRONOS, family
from pvray.models.settings import Settings

_WEATHER = ("sun_power", "relative_humidity", "cloud_cover")
_FEWEST_BLOCKS_AHEAD = 16
_SERIES_AT_ONCE = 32
_PRODUCING = 0.02
_FEWEST_SECONDS_PRODUCING = 16 * 3600  # about two days


class ChronosSettings(Settings):
    scope: Literal["fleet"] = "fleet"
    span_days: None = None
    context_blocks: int = Field(512, ge=16, le=8192)
    """The most past values that it reads, each the mean of a block of steps. A forecast's cost follows this."""


@family(CHRONOS, ChronosSettings, extra="chronos")
class Chronos(Model[ChronosSettings]):
    """A pretrained Transformer that reads the last three weeks at each forecast. Needs the chronos extra."""

    needs = Needs(gpus=0.25)

    weights: Weights
    device = "cpu"
    _may_download = True

    def fit(self, windows: Windows, job: Job) -> None:
        self.weights, self.device = present_weights(), job.device
        job.progress(1)

    def predict(self, windows: Windows) -> Prediction:
        # A download is tried once, so that a hub that is out of reach does not hold up every forecast.
        download, self._may_download = self._may_download, False
        pipeline, block = load(self.weights, self.device, download), self._block
        past = block * min(self.settings.context_blocks, CONTEXT_SECONDS // (block * windows.layout.step_seconds))
        # With next to no power to read, the model has no scale and forecasts many times the capacity.
        point, quantiles = Physical(PhysicalSettings(), self.spec).predict(windows)
        for start in range(0, len(windows), _SERIES_AT_ONCE):
            # A forecast depends on how far the model is asked to look, so only windows that agree in that share a call.
            batches: dict[int, dict[int, Context]] = defaultdict(dict)
            for at in range(start, min(start + _SERIES_AT_ONCE, len(windows))):
                each = context(windows[at : at + 1], past)
                if (each.power > _PRODUCING).sum() * windows.layout.step_seconds >= _FEWEST_SECONDS_PRODUCING:
                    batches[-(-(each.gap + int(windows.index["length"][at])) // block)][at] = each
            for blocks, batch in batches.items():
                answers = pipeline.predict(list(map(self._series, batch.values())), blocks, batch_size=_SERIES_AT_ONCE)
                for (at, each), answer in zip(batch.items(), answers, strict=True):
                    steps = self._at_steps(each, answer[0].numpy().T.clip(0), pipeline.quantiles)
                    point[at, : len(steps)], quantiles[at, : len(steps)] = steps[:, 0], steps[:, 1:]
        return Prediction(point, quantiles)

    def dump(self) -> dict[str, bytes]:
        return {"weights.json": self.weights.model_dump_json().encode()}

    def restore(self, files: Mapping[str, bytes]) -> None:
        self.weights = Weights.model_validate_json(files["weights.json"])

    def move_to(self, device: str) -> None:
        self.device = device

    @property
    def _block(self) -> int:
        """Steps are averaged in blocks of up to an hour, as far as the horizon still has enough of them."""
        layout = self.spec.layout
        hour = DAY // 24 // layout.step_seconds
        fitting = (
            size for size in range(1, hour + 1) if not hour % size and size * _FEWEST_BLOCKS_AHEAD <= layout.steps
        )
        return max(fitting, default=1)

    def _series(self, context: Context) -> dict[str, Any]:
        known = {name: context.covariates[name] for name in ("clear_power", *_WEATHER) if name in context.covariates}
        if others := [context.covariates[POWER_FORECAST + name] for name in self.spec.layout.power_forecasts]:
            known["power_forecasts"] = _means(np.stack(others, axis=-1).ravel(), len(others))
        power = _means(context.power, self._block)
        known = {name: _means(values, self._block) for name, values in known.items()}
        return {
            "target": power,
            "past_covariates": {name: values[: len(power)] for name, values in known.items()},
            "future_covariates": {name: values[len(power) :] for name, values in known.items()},
        }

    def _at_steps(self, context: Context, quantiles: Floats, levels: list[float]) -> Floats:
        """From [block, the model's levels] to [target, the mean and our levels], along the clear sky's curve."""
        mean = np.trapezoid(quantiles, levels) / (levels[-1] - levels[0])
        outputs = np.column_stack([mean, at_levels(np.sort(quantiles), levels, self.spec.levels)])
        scale, block = index_scale(context.covariates["clear_power"][len(context.power) :]), self._block
        middles, targets = block * np.arange(len(outputs)) + (block - 1) / 2, np.arange(context.gap, len(scale))
        indices = [np.interp(targets, middles, column) for column in outputs.T / _means(scale, block)]
        return np.column_stack(indices) * scale[targets, None]


def _means(values: Floats, size: int) -> Floats:
    """Average blocks of `size` values, leaving out NaN. The last block may be short."""
    blocks = np.append(values, np.full(-len(values) % size, np.nan)).reshape(-1, size)
    return np.ma.masked_invalid(blocks).mean(axis=1).filled(np.nan).astype(np.float32)
