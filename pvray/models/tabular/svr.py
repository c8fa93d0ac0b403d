"""Support vector regression with a Gaussian kernel, and quantiles from its errors on held-out stretches."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from pvray.arrays import Floats
from pvray.models.contract import Job
from pvray.models.error_table import ErrorTable
from pvray.models.packing import pack, unpack
from pvray.models.registry import family
from pvray.models.settings import Between, OneOf, Scope
from pvray.models.tabular.base import TabularModel, TabularSettings, TrainingRows

_STRETCHES = 12
_ROWS_AT_ONCE = 2048


class SvrSettings(TabularSettings):
    scope: Annotated[Scope, OneOf("fleet", "both")] = "fleet"
    penalty: Annotated[float, Between(0.05, 5, log=True), Field(gt=0)] = 0.3
    """The cost of an error, C."""
    margin: Annotated[float, Between(0.01, 0.15, log=True), Field(ge=0)] = 0.08
    """The error that costs nothing, epsilon."""
    sharpness: Annotated[float, Between(0.05, 2, log=True), Field(gt=0)] = 0.3
    """The kernel's gamma, times the number of features."""
    max_rows: int = Field(8000, ge=100)


class Machine(NamedTuple):
    """A fitted regression as plain arrays. Features are scaled so that the kernel is exp(−distance²)."""

    low: Floats
    high: Floats
    mean: Floats
    gain: Floats
    vectors: Floats
    weights: Floats
    intercept: Floats

    @classmethod
    def fit(cls, x: Floats, y: Floats, weight: Floats, settings: SvrSettings) -> "Machine":
        from sklearn.svm import SVR

        mean, deviation = x.mean(axis=0, dtype=np.float64), x.std(axis=0, dtype=np.float64)
        gain = np.sqrt(settings.sharpness / x.shape[1]) / np.where(deviation > 1e-9, deviation, np.inf)
        svr = SVR(C=settings.penalty, epsilon=settings.margin, gamma=1.0).fit((x - mean) * gain, y, weight)
        return cls(x.min(axis=0), x.max(axis=0), mean, gain, svr.support_vectors_, svr.dual_coef_[0], svr.intercept_)

    def predict(self, x: Floats) -> Floats:
        scaled, lengths = (np.clip(x, self.low, self.high) - self.mean) * self.gain, (self.vectors**2).sum(axis=1)
        sums = [
            np.exp(2 * part @ self.vectors.T - lengths - (part**2).sum(axis=1, keepdims=True)) @ self.weights
            for part in np.array_split(scaled, len(x) // _ROWS_AT_ONCE + 1)
        ]
        return np.concatenate(sums) + self.intercept


@family("svr", SvrSettings)
class Svr(TabularModel[SvrSettings]):
    """Support vector regression with a Gaussian kernel."""

    machine: Machine
    errors: ErrorTable

    def fit_rows(self, table: TrainingRows, job: Job) -> None:
        kept = np.linspace(0, len(table.y) - 1, job.scaled(len(table.y), least=500)).astype(int)
        x, y, weight = table.x[kept], table.y[kept], table.weights(1)[kept]
        # Neighbouring rows share their weather, so whole stretches are held out.
        odd = np.arange(len(y)) * _STRETCHES // len(y) % 2 == 1
        unseen = np.empty(len(y))
        for at, held in enumerate((odd, ~odd), 1):
            unseen[held] = Machine.fit(x[~held], y[~held], weight[~held], self.settings).predict(x[held])
            job.progress(at / 5)
        self.errors = ErrorTable.learn(unseen, y, weight, self.spec.levels)
        self.machine = Machine.fit(x, y, weight, self.settings)
        job.progress(1)

    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        point = self.machine.predict(x)
        return point, self.errors.quantiles(point)

    def dump_rows(self) -> dict[str, bytes]:
        return {"machine.safetensors": pack(self.machine._asdict()), "errors.safetensors": pack(self.errors._asdict())}

    def restore_rows(self, files: Mapping[str, bytes]) -> None:
        self.machine = Machine(**unpack(files["machine.safetensors"]))
        self.errors = ErrorTable(**unpack(files["errors.safetensors"]))

    def parameters(self) -> int:
        return self.machine.vectors.size + self.machine.weights.size + 1
