"""How long the sky remembers: the ACF and PACF of the clear-sky index."""

import numpy as np
import pandas as pd

from pvray.evaluation.conditions import clear_sky_index
from pvray.features.schedule import DAY
from pvray.features.timeline import Timeline
from pvray.report import charts
from pvray.report.blocks import Chart, Note, ReportBlock, Section

_FEWEST_PAIRS = 20
_HOURS, _DAYS = 6, 10
_MOST_LAGS = 36
_MOST_ROWS = 40_000


def autocorrelation(timeline: Timeline) -> Section:
    site = timeline.site
    index = pd.Series(clear_sky_index(timeline.columns["truth"], timeline.columns["solar.clear_power"]), dtype=float)
    solar_day = (timeline.time + round(site.longitude / 360 * DAY)) // DAY
    lags = min(_HOURS * 3600 // site.step_seconds, _MOST_LAGS)
    note = Note(
        f"The clear-sky index is the output of {site.id} as a share of that under a clear sky. Its autocorrelation "
        "(ACF) shows for how long a measurement says something about later ones, and the partial autocorrelation "
        "(PACF) what each lag adds to the shorter ones."
    )
    within = _chart("Within the day", correlations(index.tail(_MOST_ROWS), lags), site.step_seconds / 3600, "hours")
    between = _chart("From day to day", correlations(index.groupby(solar_day).mean(), _DAYS), 1, "days")
    return Section("Autocorrelation", [note, within, between])


def correlations(series: pd.Series, lags: int) -> pd.DataFrame:
    """Return `acf`, `pacf` and the count of `pairs` by lag, for as many lags as have enough unbroken stretches.

    The usual estimators need a series without gaps, and closing the nights would make evening and morning neighbours.
    """
    lagged = pd.concat([series.shift(lag) for lag in range(lags + 1)], axis=1).to_numpy()
    rows = {}
    for lag in range(1, lags + 1):
        pairs, stretches = (part[np.isfinite(part).all(axis=1)] for part in (lagged[:, [0, lag]], lagged[:, : lag + 1]))
        if len(stretches) < _FEWEST_PAIRS + lag or not np.ptp(stretches, axis=0).all():
            break
        precision = np.linalg.pinv(np.corrcoef(stretches.T))
        partial = -precision[0, lag] / np.sqrt(precision[0, 0] * precision[lag, lag])
        rows[lag] = (np.corrcoef(pairs.T)[0, 1], partial, len(stretches))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["acf", "pacf", "pairs"])


def _chart(title: str, table: pd.DataFrame, lag_length: float, unit: str) -> ReportBlock:
    if table.empty:
        return Note(f"{title}: there are too few measurements under a high sun to tell.")
    lag, chance = table.index * lag_length, 1.96 / np.sqrt(table["pairs"])
    limit = {"mode": "lines", "hoverinfo": "skip", "showlegend": False}
    traces = [
        charts.bars("ACF", lag, table["acf"], charts.BLUE),
        charts.bars("PACF", lag, table["pacf"], charts.ACCENT),
        *(charts.line("chance", lag, sign * chance, charts.GREY, 1, "dot") | limit for sign in (1, -1)),
    ]
    figure = charts.figure(traces, charts.axis(f"lag, {unit}"), charts.axis("correlation", hoverformat=".2f"), 280)
    return Chart(title, figure, "Between the dotted lines, a correlation may be chance.")
