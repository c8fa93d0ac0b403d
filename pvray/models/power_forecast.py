"""Another forecaster's power forecast, as a member."""

from collections.abc import Mapping

import numpy as np

from pvray.arrays import Floats
from pvray.features.solar import index_scale
from pvray.features.weather import weather_names
from pvray.features.windows import Windows
from pvray.models.baselines import held_index
from pvray.models.contract import Job, Model, Prediction
from pvray.models.error_table import ErrorTable
from pvray.models.packing import pack, unpack
from pvray.models.registry import POWER_FORECAST, family
from pvray.models.settings import Scope, Settings


class PowerForecastSettings(Settings):
    scope: Scope = "fleet"
    span_days: int | None = None
    forecast_column: str


@family(POWER_FORECAST, PowerForecastSettings)
class PowerForecast(Model[PowerForecastSettings]):
    """Pass the forecast on as it came, with an interval from its past errors. Smart persistence fills its gaps."""

    errors: ErrorTable

    def fit(self, windows: Windows, job: Job) -> None:
        learn, scale = windows.learnable(), index_scale(windows.solar("clear_power"))
        if (given := learn & np.isfinite(self._given(windows))).any():
            learn = given
        forecast, truth = ((power / scale)[learn] for power in (self._point(windows), windows.truth()))
        table = ErrorTable.learn(forecast, truth, scale[learn], self.spec.levels)
        # The point is moved toward the median later on, so the median must be the forecast itself.
        self.errors = table._replace(errors=table.errors - table.errors[:, [self.spec.levels.index(0.5)]])
        job.progress(1)

    def predict(self, windows: Windows) -> Prediction:
        point, scale = self._point(windows), index_scale(windows.solar("clear_power"))
        return Prediction(point, (self.errors.quantiles(point / scale) * scale[..., None]).astype(np.float32))

    def dump(self) -> dict[str, bytes]:
        return {"errors.safetensors": pack(self.errors._asdict())}

    def restore(self, files: Mapping[str, bytes]) -> None:
        self.errors = ErrorTable(**unpack(files["errors.safetensors"]))

    def _given(self, windows: Windows) -> Floats:
        return windows.weather()[..., weather_names(windows.layout.forecast).index(self.settings.forecast_column)]

    def _point(self, windows: Windows) -> Floats:
        given = self._given(windows)
        return np.where(np.isnan(given), held_index(windows), given)
