"""The backtest's totals: the router's forecasts added up by day and by group."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY, reach
from pvray.features.timeline import seconds
from pvray.forecasting.totals import draws_for, quantile_column, totals_table
from pvray.forecasting.trajectories import Steps
from pvray.pipeline.dataset import Dataset
from pvray.routing.error_correlation import TotalsPlan
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, sky
from pvray.storage import Location

_VALUES_AT_ONCE = 8_000_000


def backtest_totals(dataset: Dataset, plan: TotalsPlan, forecasts: Mapping[str, Location]) -> Iterator[pd.DataFrame]:
    """Yield the table in parts, by issue time. `forecasts` has the file of each plant that was backtested."""
    task, grouped = dataset.task, {plant for group in plan.groups.values() for plant in group.plants}
    plants = [plant for plant in forecasts if plant in grouped or reach(task) >= 23 * 3600] or list(forecasts)[:1]
    values_per_step = 3 * len(task.quantiles) + _draws_held(plants, plan)
    issues = max(_VALUES_AT_ONCE // (dataset.spec.layout.steps * values_per_step), 1)
    stride = issues * (round(task.every.total_seconds()) if task.every else DAY)
    end = max(dataset.plants[plant].last for plant in plants) + 1
    for start in range(dataset.test_from, end, stride):
        span = (start, min(start + stride, end))
        parts = (_steps(dataset.plants[plant].site, forecasts[plant], span, task.quantiles) for plant in plants)
        yield totals_table(parts, plan, task.quantiles)


def _draws_held(plants: Sequence[str], plan: TotalsPlan) -> int:
    """Return the most draws that are held at once. A group holds its own from its first plant to its last."""
    held = np.zeros(len(plants), np.int64)
    for group in plan.groups.values():
        if len(members := np.flatnonzero(np.isin(plants, group.plants))):
            held[members[0] : members[-1] + 1] += draws_for(group)
    return int(held.max(initial=0))


def _steps(site: Site, file: Location, span: tuple[int, int], levels: Sequence[float]) -> Steps:
    start, end = (pd.Timestamp(moment, unit="s", tz="UTC") for moment in span)
    wanted = [("model", "==", ROUTER), ("issued_at", ">=", start), ("issued_at", "<", end)]
    table = file.read_parquet(filters=wanted, use_threads=False)  # each thread would keep memory of its own
    time, actual = seconds(table["time"]), table["actual_kw"].to_numpy()
    if len(time):  # many loggers sleep at night, which must not cost a day its total
        rows = (time - time.min()) // site.step_seconds
        dark = sky(site, int(time.min()), int(rows.max()) + 1).elevation[rows] <= DAYLIGHT_ELEVATION
        actual = np.where(dark & np.isnan(actual), 0, actual)
    quantiles = table[list(map(quantile_column, levels))].to_numpy()
    return Steps(site, seconds(table["issued_at"]), time, table["forecast_kw"].to_numpy(), quantiles, actual)
