"""Forecasts against measurements, with their bands."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER
from pvray.forecasting.totals import quantile_column
from pvray.report import charts
from pvray.report.blocks import Chart, Section
from pvray.report.results import Results
from pvray.values import format_amount, zone

_DAYS_HELD, _DAYS_IN_VIEW = pd.Timedelta(days=28), pd.Timedelta(days=7)
_MOST_POINTS = 4500


def forecasts(results: Results) -> Section:
    return Section("Forecasts", [plant_chart(results, plant, why) for plant, why in results.featured.items()])


def forecast_traces(table: pd.DataFrame, levels: Sequence[float]) -> Iterator[charts.Trace]:
    """Draw the bands and the point forecast of a table with the backtest's columns, indexed by clock time."""
    for depth, (low, high) in enumerate(band_levels(levels), 1):
        edges = table[[quantile_column(low), quantile_column(high)]]
        yield band_trace(f"{100 * (high - low):.4g}% band", edges, 0.14 * depth)
    if len(levels) == 1:
        name = quantile_column(levels[0])
        yield charts.line(f"{100 * levels[0]:g}% quantile", table.index, table[name], charts.ACCENT, 1, "dot")
    yield charts.line("forecast", table.index, table["forecast_kw"], charts.ACCENT, 2)


def band_levels(levels: Sequence[float]) -> list[tuple[float, float]]:
    """Pick the scored interval, and the central half where it lies within that."""
    if len(levels) == 1:
        return []
    return list(dict.fromkeys([interval(levels), *([(0.25, 0.75)] if {0.25, 0.75} <= set(levels) else [])]))


def plant_chart(results: Results, plant: str, why: str = "") -> Chart:
    site, levels = results.plants[plant].site, results.manifest.task.quantiles
    drawn = {level for band in band_levels(levels) for level in band} or set(levels)
    table = results.forecasts(plant, ["issued_at", "time", "forecast_kw", "actual_kw", *map(quantile_column, drawn)])
    overlapping = table["time"].duplicated().any()
    table = table.sort_values(["time", "issued_at"]).drop_duplicates("time").set_index("time")

    end = table["actual_kw"].last_valid_index()
    start = max(table.index[0], end - min(_DAYS_HELD, _MOST_POINTS * site.step))
    table = table.reindex(pd.date_range(start, end, freq=site.step))
    hours = (table.index.to_series() - table["issued_at"]) / pd.Timedelta(hours=1)
    table.index = table.index.tz_convert(zone(site.timezone)).tz_localize(None)

    view = pd.DatetimeIndex([max(table.index[0], table.index[-1] - _DAYS_IN_VIEW), table.index[-1]])
    figure = charts.figure(
        [*forecast_traces(table, levels), charts.line("measured", table.index, table["actual_kw"], charts.INK, 1.2)],
        charts.axis(type="date", range=view),
        charts.axis("kW", fixedrange=True, rangemode="tozero", hoverformat=",.4~r"),
        dragmode="pan",
    )
    score = f"{results.metric_name} {results.by_plant.loc[plant, ROUTER]:.2f}%" + (f", the {why}" if why else "")
    ahead = "The earliest forecast for each time, issued" if overlapping else "Issued"
    caption = (
        f"The end of the test period, in {site.timezone} time; drag to see earlier days. "
        f"{ahead} {hours.min():.4g} to {hours.max():.4g} hours ahead."
    )
    return Chart(f"{plant} · {format_amount(site.capacity_kw, 6)} kW · {score}", figure, caption, wide=True)


def band_trace(name: str, edges: pd.DataFrame, opacity: float) -> charts.Trace:
    """Outline each unbroken stretch by itself, since plotly fills across gaps."""
    x, y = [], []
    missing = edges.isna().any(axis=1).to_numpy()
    for _, part in edges[~missing].groupby(np.cumsum(missing)[~missing]):
        x += [part.index.to_numpy(), part.index.to_numpy()[::-1], part.index.to_numpy()[:1]]
        y += [part.iloc[:, 0].to_numpy(), part.iloc[::-1, 1].to_numpy(), np.array([np.nan])]
    look = {"fill": "toself", "fillcolor": f"rgba(224,112,15,{opacity})", "mode": "none", "hoverinfo": "skip"}
    return {"type": "scatter", "name": name, "x": np.concatenate(x), "y": np.concatenate(y), **look}
