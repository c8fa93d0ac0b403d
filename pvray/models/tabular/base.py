"""What the tabular families share: choosing rows and columns, filling gaps, and scaling the target."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from pvray.arrays import Floats, Ints
from pvray.experiment.source import POWER_FORECAST
from pvray.features.rows import row_names, rows
from pvray.features.schedule import DAY
from pvray.features.solar import index_scale
from pvray.features.windows import Windows
from pvray.models.contract import Explanation, Job, Model, Prediction
from pvray.models.packing import pack, unpack
from pvray.models.settings import Between, OneOf, Settings
from pvray.models.tabular.ranking import Ranking, rank_features

_EXPLAINED_ROWS = 48
_EXPLAINED_FEATURES = 15
_AZIMUTH = ("sun_east", "sun_north")
_FORECAST = "forecast."
_OF_IRRADIANCE = tuple(_FORECAST + name for name in ("sky", "panel", "diffuse", "ghi", "disagreement", POWER_FORECAST))


class TabularSettings(Settings):
    target: Literal["power", "index"] = "index"
    """Learn power itself, or its clear-sky index, which carries over better to a season not yet seen."""
    half_life_days: Annotated[int | None, OneOf(None, 360, 120, 60), Field(ge=1)] = 120
    """The age at which a row counts half."""
    ranking: Annotated[Ranking | None, OneOf(None, None, None, "pearson", "mutual_information", "elimination")] = None
    keep_features: Annotated[float, Between(0.3, 0.9), Field(gt=0, le=1)] = 0.6
    """The share of the features that a ranking keeps."""
    azimuth: Annotated[bool, OneOf(False, True)] = False
    """Also read the sun's azimuth. With its elevation that tells the season, which a short history should not learn."""
    weather: Annotated[Literal["all", "irradiance"], OneOf("all", "irradiance")] = "all"
    """What it reads of the weather forecast. Other forecasters' power counts as irradiance."""
    max_rows: int = Field(100_000, ge=100)


T = TypeVar("T", bound=TabularSettings)


class TrainingRows(NamedTuple):
    x: Floats
    """[row, feature]"""
    y: Floats
    scale: Floats
    """What `y` is multiplied by to give power. Weighting by it (squared, for a squared loss) fits power."""
    weight: Floats
    """By age."""

    def weights(self, power: int) -> Floats:
        """Return row weights with a mean of 1, for a loss of this power."""
        weight = self.weight * self.scale**power
        return weight / weight.mean()


class TabularModel(Model[T]):
    """A family fills in `fit_rows`, `predict_rows`, `dump_rows` and `restore_rows`."""

    learns_from_examples = True
    takes_gaps: ClassVar[bool] = False
    """Whether the library handles NaN. If not, a gap becomes the training median."""

    columns: Ints
    medians: Floats

    @abstractmethod
    def fit_rows(self, table: TrainingRows, job: Job) -> None: ...

    @abstractmethod
    def predict_rows(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the point [row] and the quantiles [row, level] of `TrainingRows.y`."""

    @abstractmethod
    def dump_rows(self) -> dict[str, bytes]: ...

    @abstractmethod
    def restore_rows(self, files: Mapping[str, bytes]) -> None: ...

    def contributions(self, x: Floats) -> Floats | None:
        """Return SHAP values [row, feature] of the point forecast, if the family has them."""
        return None

    def fit(self, windows: Windows, job: Job) -> None:
        window, step = np.nonzero(windows.learnable())
        if len(window) > self.settings.max_rows:
            keep = np.sort(np.random.default_rng(self.spec.seed).choice(len(window), self.settings.max_rows, False))
            window, step = window[keep], step[keep]
        x, scale = self._rows(windows, window, step), self._scale(windows)[window, step]
        y = windows.truth()[window, step] / scale
        age_days = (windows.issued_at.max() - windows.issued_at[window]) / DAY
        weight = 0.5 ** (age_days / (self.settings.half_life_days or np.inf))

        self.columns = np.flatnonzero(np.fmax.reduce(x) > np.fmin.reduce(x))
        if self.settings.weather == "irradiance":
            unread = [n.startswith(_FORECAST) and not n.startswith(_OF_IRRADIANCE) for n in row_names(windows.layout)]
            self.columns = np.setdiff1d(self.columns, np.flatnonzero(unread))
        self.medians = np.ma.median(np.ma.masked_invalid(x[:: len(x) // 5000 + 1]), axis=0).filled(0).astype(np.float32)
        if self.settings.ranking:
            filled = np.where(np.isnan(x), self.medians, x)[:, self.columns]
            order = rank_features(filled, y, self.settings.ranking, self.spec.seed)
            self.columns = np.sort(self.columns[order[: max(round(len(order) * self.settings.keep_features), 1)]])
        self.columns, self.medians = job.from_leader((self.columns, self.medians))
        self.fit_rows(TrainingRows(self._inputs(x), y, scale, weight.astype(np.float32)), job)

    def predict(self, windows: Windows) -> Prediction:
        daytime, scale = windows.daytime(), self._scale(windows)
        point, quantiles = (
            np.zeros(daytime.shape, np.float32),
            np.zeros((*daytime.shape, len(self.spec.levels)), np.float32),
        )
        if daytime.any():
            point[daytime], quantiles[daytime] = self.predict_rows(
                self._inputs(self._rows(windows, *np.nonzero(daytime)))
            )
        return Prediction(point * scale, quantiles * scale[..., None])

    def explain(self, windows: Windows) -> list[Explanation]:
        window, step = np.nonzero(windows.daytime())
        keep = slice(None, None, len(window) // _EXPLAINED_ROWS + 1)
        window, step = window[keep], step[keep]
        if not len(window) or (shares := self.contributions(self._inputs(self._rows(windows, window, step)))) is None:
            return []
        shares = shares * self._scale(windows)[window, step, None] * 100
        size = np.abs(shares).mean(axis=0)
        top = np.argsort(-size)[:_EXPLAINED_FEATURES]
        names = (*row_names(windows.layout), *_AZIMUTH)
        return [
            Explanation(
                title="SHAP values, % of capacity",
                kind="bars",
                axis="feature",
                labels=tuple(names[column] for column in self.columns[top]),
                series={"mean size": tuple(size[top].tolist()), "mean": tuple(shares.mean(axis=0)[top].tolist())},
            )
        ]

    def dump(self) -> dict[str, bytes]:
        return {"columns.safetensors": pack({"columns": self.columns, "medians": self.medians}), **self.dump_rows()}

    def restore(self, files: Mapping[str, bytes]) -> None:
        arrays = unpack(files["columns.safetensors"])
        self.columns, self.medians = arrays["columns"], arrays["medians"]
        self.restore_rows(files)

    def _rows(self, windows: Windows, window: Ints, step: Ints) -> Floats:
        x = rows(windows)[window, step]
        if not self.settings.azimuth:
            return x
        return np.column_stack([x, *(windows.solar(name)[window, step] for name in _AZIMUTH)])

    def _inputs(self, x: Floats) -> Floats:
        x = x[:, self.columns]
        return np.ascontiguousarray(x if self.takes_gaps else np.where(np.isnan(x), self.medians[self.columns], x))

    def _scale(self, windows: Windows) -> Floats:
        clear = windows.solar("clear_power")
        return index_scale(clear) if self.settings.target == "index" else np.ones_like(clear)
