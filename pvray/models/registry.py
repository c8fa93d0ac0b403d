"""The model families by name. A family's module is imported only when it is asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, TypeVar

from pydantic import ValidationError

from pvray.errors import UserError, suggest
from pvray.models.contract import Model, Spec
from pvray.models.settings import Preferred, Settings
from pvray.values import describe

BASELINES = ("persistence", "smart-persistence")
POWER_FORECAST = "power-forecast"
"""The family of other forecasters' forecasts. It comes with the data, so it is neither listed nor searched."""
CHRONOS = "chronos-2"
ENTRY_POINTS = "pvray.families"

_BUILT_IN = {
    POWER_FORECAST: "power_forecast",
    "persistence": "baselines",
    "smart-persistence": "baselines",
    "physical": "physical",
    "random-forest": "tabular.trees.forests",
    "extra-trees": "tabular.trees.forests",
    "svr": "tabular.svr",
    "lightgbm": "tabular.trees.lightgbm",
    "xgboost": "tabular.trees.xgboost",
    "catboost": "tabular.trees.catboost",
    "ngboost": "tabular.trees.ngboost",
    "mlp": "tabular.mlp",
    "tabular-transformer": "tabular.transformer",
    "tabpfn": "tabular.tabpfn",
    CHRONOS: "pretrained.chronos",
    "nbeats": "sequence.nbeats",
    "nbeats-interpretable": "sequence.nbeats",
    "fno-bilstm-nam": "sequence.fno_bilstm_nam",
    "fsst-lstm": "sequence.fsst_lstm",
    "icial": "sequence.icial",
    "lstm": "sequence.lstm",
    "da-gru": "sequence.da_gru",
    "tcn": "sequence.stock",
    "transformer": "sequence.stock",
    "tft": "sequence.stock",
    "tide": "sequence.stock",
    "nhits": "sequence.stock",
    "dlinear": "sequence.stock",
    "informer": "sequence.stock",
    "itransformer": "sequence.stock",
}

C = TypeVar("C", bound=type)


@dataclass(frozen=True)
class Family:
    name: str
    summary: str
    settings: type[Settings]
    model: type[Model[Any]]
    extra: str | None = None
    """The optional extra of pvray that it needs. Such a family is searched only when named."""

    def configure(self, values: Mapping[str, Any]) -> Settings:
        try:
            return self.settings.model_validate(values)
        except ValidationError as error:
            raise UserError(f"search.settings.{self.name}: {describe(error, self.settings)}") from None

    def spelled_out(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Complete the settings of a new model, so that what is stored does not change when a default does."""
        marks = ((name, mark) for name, field in self.settings.model_fields.items() for mark in field.metadata)
        preferred = {name: mark.value for name, mark in marks if isinstance(mark, Preferred)}
        return self.configure({**preferred, **values}).model_dump(mode="json")

    def build(self, values: Mapping[str, Any], spec: Spec) -> Model[Any]:
        return self.model(self.configure(values), spec)


_registered: dict[str, Family] = {}


def family(name: str, settings: type[Settings], *, extra: str | None = None) -> Callable[[C], C]:
    """Register a `Model`, or a torch module that is built from its settings and a `Shape`, under `name`.

    The first line of its docstring describes it in `pvray models`.
    """

    def register(cls: C) -> C:
        summary = (cls.__doc__ or name).strip().splitlines()[0]
        _registered[name] = Family(name, summary, settings, _as_model(cls, settings), extra)
        return cls

    return register


def _as_model(cls: type, settings: type[Settings]) -> type[Model[Any]]:
    if issubclass(cls, Model):
        return cls
    from pvray.models.neural.model import model_of  # torch is slow to import, and the trees do without it

    return model_of(cls, settings)


def family_names() -> list[str]:
    plugged_in = (point.name for point in entry_points(group=ENTRY_POINTS))
    return [name for name in dict.fromkeys([*_BUILT_IN, *plugged_in, *_registered]) if name != POWER_FORECAST]


def get_family(name: str) -> Family:
    if name in _BUILT_IN:
        import_module(f"pvray.models.{_BUILT_IN[name]}")
    elif name not in _registered:
        for point in entry_points(group=ENTRY_POINTS, name=name):
            point.load()
    if name not in _registered:
        raise UserError(f"There is no model family {name!r}. {suggest(name, family_names())}")
    return _registered[name]
