"""Forecast photovoltaic power on Ray.

The names in `__all__`, and those in `pvray.plugin`, are the public API. Every other module is private.
They are imported on first use, so that importing pvray costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pvray.api import Run, compare, demo, families, load, refit, run, serve
    from pvray.client import Client
    from pvray.errors import UserError
    from pvray.forecasting.forecaster import Forecaster
    from pvray.forecasting.request import Forecast
    from pvray.forecasting.without_history import forecast_without_history

__version__ = "0.1.0"
__all__ = [
    "Client",
    "Forecast",
    "Forecaster",
    "Run",
    "UserError",
    "compare",
    "demo",
    "families",
    "forecast_without_history",
    "load",
    "refit",
    "run",
    "serve",
]

_HOMES = {
    "Client": "client",
    "Forecast": "forecasting.request",
    "Forecaster": "forecasting.forecaster",
    "UserError": "errors",
    "forecast_without_history": "forecasting.without_history",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pvray' has no attribute {name!r}")
    return getattr(import_module(f"pvray.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
