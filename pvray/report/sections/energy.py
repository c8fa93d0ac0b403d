"""How good the daily energy and the groups' forecasts were, and which plants have drifted."""

from collections.abc import Iterator

import pandas as pd

from pvray.evaluation.drift import DRIFT_DAYS, drift_warning
from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER
from pvray.forecasting.totals import quantile_column
from pvray.report.blocks import AMOUNT, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results

_MOST_ROWS = 25
_MOST_DRIFTING = 3


def totals(results: Results) -> Iterator[Section]:
    if not results.folder.totals.exists():
        return
    levels = interval(results.manifest.task.quantiles)
    low, high = map(quantile_column, levels)
    table = results.folder.totals.read_parquet(columns=list({"name", "span", "forecast_kwh", "actual_kwh", low, high}))
    table = table[table["actual_kwh"].notna() & (table["actual_kwh"] + table["forecast_kwh"] > 0)]
    if table.empty:
        return
    actual = table["actual_kwh"]
    table = table.assign(
        error=(table["forecast_kwh"] - actual).abs(),
        bias=table["forecast_kwh"] - actual,
        coverage=100 * actual.between(table[low], table[high]),
        width=table[high] - table[low],
        plant=~table["name"].isin(results.manifest.totals.groups),
    )
    rows = table.groupby(["plant", "name", "span"]).mean().reset_index()
    for name in ("error", "bias", "width"):
        rows[name] *= 100 / rows["actual_kwh"]
    rows = rows.sort_values(["plant", "error"], ascending=[True, False])
    band = f"{100 * (levels[1] - levels[0]):.0f}% band"
    columns = [
        TableColumn("name", "Group or plant"),
        TableColumn("span", "Per"),
        TableColumn("actual_kwh", "Mean kWh", AMOUNT),
        TableColumn("error", "Mean error %", ".1f"),
        TableColumn("bias", "Bias %", "+.1f"),
        TableColumn("coverage", f"In the {band} %", ".1f"),
        TableColumn("width", "Its width %", ".0f"),
    ]
    caption = "Errors and widths are shares of the measured energy. totals.parquet in the run folder has every total."
    yield Section("Energy", [TableBlock.of(rows.head(_MOST_ROWS), columns, caption)])


def drifting(results: Results) -> Iterator[str]:
    """Judge the last week of each plant's backtest as a server judges its live week."""
    daily = results.scores.daily[results.scores.daily["model"] == ROUTER]
    week = daily[daily["day"] > daily.groupby("plant")["day"].transform("max") - pd.Timedelta(days=DRIFT_DAYS)]
    errors = week.groupby("plant")["nmae"].agg(["mean", "size"]).sort_values("mean", ascending=False)
    warnings = [
        f"{plant}: {warning}"
        for plant, nmae, days in errors.itertuples()
        if (warning := drift_warning(nmae, results.manifest.plants[plant].reference_errors.get(ROUTER), days, "nMAE"))
    ]
    yield from warnings[:_MOST_DRIFTING]
    if more := len(warnings[_MOST_DRIFTING:]):
        yield f"Drift shows at {counted(more, 'other plant')} too."
