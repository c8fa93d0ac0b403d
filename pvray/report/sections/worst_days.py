"""The days with the highest errors, each with its cause and a chart."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pvray.evaluation.scores import ROUTER
from pvray.features.timeline import stamps
from pvray.forecasting.past_days import account
from pvray.forecasting.past_days.backtested import Backtested
from pvray.forecasting.past_days.evidence import PastDay, past_day
from pvray.report import charts
from pvray.report.blocks import AMOUNT, Chart, Section, TableBlock, TableColumn
from pvray.report.results import Results
from pvray.report.sections.forecasts import band_trace
from pvray.values import zone

_DAYS = 6


def worst_days(results: Results) -> Iterator[Section]:
    """A date is listed once, with its worst plant, or one storm over a fleet would fill the table."""
    scores = results.by_day[ROUTER].dropna().rename("score").reset_index()
    scores["overall"] = scores["plant"].map(results.by_plant[ROUTER])
    worst = scores.sort_values(["score", "overall"], ascending=False).drop_duplicates("day").head(_DAYS)
    archive, rows, drawn = Backtested(results.folder, results.manifest), [], []
    for plant, date, score, _ in worst.itertuples(index=False):
        if day := past_day(archive, results.manifest, plant, date.date()):
            steps = account.compared_steps(day)
            rows.append(
                {
                    "day": day.day,
                    "plant": plant,
                    "score": score,
                    "forecast": account.kwh(day, day.forecasts.point, steps),
                    "measured": account.kwh(day, day.measured_kw, steps),
                    "cause": account.main_cause(day),
                }
            )
            drawn.append(day_chart(day, caption=next(account.findings(day), "")))
    columns = [
        TableColumn("day", "Day"),
        TableColumn("plant", "Plant"),
        TableColumn("score", f"{results.metric_name} %", ".1f"),
        TableColumn("forecast", "Forecast kWh", AMOUNT, is_minor=True),
        TableColumn("measured", "Measured kWh", AMOUNT, is_minor=True),
        TableColumn("cause", "Main cause"),
    ]
    caption = (
        "Each date's worst plant. The score is of all forecasts for that day, and the rest is of the last one for each "
        "time. Dotted is the power that the weather forecast promised, and that the real sky allowed. "
        "For any other day, run pvray explain RUN --plant ID --day DATE."
    )
    if rows:
        yield Section("Worst days", [TableBlock.of(pd.DataFrame(rows), columns, caption), *drawn])


def day_chart(day: PastDay, caption: str = "", wide: bool = False) -> Chart:
    forecasts, found = day.forecasts, day.diagnosis
    clock = stamps(forecasts.time).tz_convert(zone(day.site.timezone)).tz_localize(None)
    edges = pd.DataFrame({"low": forecasts.low, "high": forecasts.high}, clock)
    traces = [band_trace("band", edges, 0.14)] if edges.notna().all(axis=1).any() else []
    estimates = (("promised", found.promised_kw, charts.BLUE), ("allowed", found.allowed_kw, charts.GREY))
    traces += [charts.line(name, clock, kw, colour, 1.2, "dot") for name, kw, colour in estimates if np.nansum(kw)]
    traces += [
        charts.line("forecast", clock, forecasts.point, charts.ACCENT, 2),
        charts.line("measured", clock, day.measured_kw, charts.INK, 1.4),
    ]
    view = clock[day.is_daylight][[0, -1]] + pd.to_timedelta([-1, 1], "h")
    hours = charts.axis(type="date", range=view, tickformat="%H:%M")
    figure = charts.figure(
        traces, hours, charts.axis("kW", rangemode="tozero", hoverformat=",.4~r"), 380 if wide else 280
    )
    return Chart(f"{day.site.id} · {day.day}", figure, caption, wide)
