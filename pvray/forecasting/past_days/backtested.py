"""A run folder as the archive of its test period."""

import numpy as np
import pandas as pd

from pvray.bundle.manifest import Manifest
from pvray.bundle.run_folder import RunFolder
from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER
from pvray.features.timeline import Readings, seconds
from pvray.forecasting.past_days.evidence import LastForecasts
from pvray.forecasting.totals import quantile_column
from pvray.site import Site
from pvray.sources.contract import Span
from pvray.storage import Location


class Backtested:
    origin = "the backtest"

    def __init__(self, folder: RunFolder, manifest: Manifest) -> None:
        self._folder, self._levels = folder, interval(manifest.task.quantiles)

    def forecasts(self, site: Site, span: Span) -> LastForecasts:
        wanted = [("plant", "==", site.id), ("model", "==", ROUTER), *_within(span)]
        table = self._folder.backtest.read_parquet(filters=wanted)
        table = table.sort_values(["time", "issued_at"]).drop_duplicates("time", keep="last")
        names = ("forecast_kw", *map(quantile_column, self._levels))
        point, low, high = (table[name].to_numpy(np.float64) for name in names)
        return LastForecasts(seconds(table["time"]), seconds(table["issued_at"]), point, low, high)

    def measured(self, site: Site, span: Span) -> Readings:
        return _readings(self._folder.timeline(site.id), "measured.", span)

    def weather(self, site: Site, span: Span) -> Readings:
        plant = self._folder.ingested(site.id)
        if plant and plant.has_runs:
            return Readings.of(self._folder.weather_runs(site.id).read_parquet(filters=_within(span)))
        return _readings(self._folder.timeline(site.id), "weather.", span)


def _within(span: Span) -> list[tuple[str, str, pd.Timestamp]]:
    first, last = (pd.Timestamp(moment, unit="s", tz="UTC") for moment in span)
    return [("time", ">=", first), ("time", "<=", last)]


def _readings(timeline: Location, prefix: str, span: Span) -> Readings:
    table = timeline.read_parquet(filters=_within(span)).set_index("time")
    table = table.loc[:, table.columns.str.startswith(prefix)]
    return Readings.of(table.rename(columns=lambda name: name.removeprefix(prefix)))
