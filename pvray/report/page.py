"""The pages: a run's report, and the explanations of one forecast and of one past day."""

import pandas as pd

from pvray import __version__
from pvray.bundle.run_folder import RunFolder
from pvray.forecasting.past_days import account
from pvray.forecasting.past_days.evidence import PastDay
from pvray.forecasting.request import Forecast
from pvray.report import charts
from pvray.report.blocks import Chart, Note, Page, ReportBlock, Section, TableBlock, TableColumn, counted
from pvray.report.html import render
from pvray.report.results import Results
from pvray.report.sections.autocorrelation import autocorrelation
from pvray.report.sections.breakdown import breakdown
from pvray.report.sections.energy import drifting, totals
from pvray.report.sections.explanations import explanation_chart, explanations
from pvray.report.sections.forecasts import forecast_traces, forecasts
from pvray.report.sections.leaderboard import leaderboard, markets
from pvray.report.sections.neighbours import neighbours
from pvray.report.sections.quality import quality
from pvray.report.sections.reliability import calibration
from pvray.report.sections.routing import routing
from pvray.report.sections.search import search
from pvray.report.sections.troubles import troubles
from pvray.report.sections.verdict import caveats, key_figures, owners_summary, verdict
from pvray.report.sections.weather_skill import weather_sources
from pvray.report.sections.worst_days import day_chart, worst_days
from pvray.report.sections.worst_plants import without_skill, worst_plants
from pvray.sources.provider import attributions
from pvray.values import format_duration


def write_report(folder: RunFolder) -> None:
    """Write `report.html` into the folder of a run that has been backtested."""
    (folder.root / "report.html").write_bytes(render(report(Results(folder))).encode())


def report(results: Results) -> Page:
    manifest = results.manifest
    # A plant without a training period has no models of its own to explain.
    trained = (plant for plant in results.featured if results.plants[plant].first < manifest.trained_until.timestamp())
    timeline = results.timeline(next(trained, next(iter(results.featured))))
    return Page(
        title=manifest.name,
        subtitle=_scope(results),
        summary=owners_summary(results),
        headline=verdict(results),
        caveats=[*caveats(results), *without_skill(results), *drifting(results)],
        figures=list(key_figures(results)),
        sections=[
            leaderboard(results),
            *worst_plants(results),
            forecasts(results),
            *worst_days(results),
            *(part(results) for part in (markets, breakdown, calibration, routing)),
            *troubles(results),
            quality(results),
            search(results),
            *totals(results),
            *weather_sources(results),
            *neighbours(results),
            explanations(results, timeline),
            autocorrelation(timeline),
        ],
        footer=(
            f"pvray {__version__} · bundle {results.bundle.version}, "
            f"trained on data until {manifest.trained_until:%Y-%m-%d %H:%M} UTC"
        ),
        attributions=attributions(manifest),
    )


def forecast_page(forecast: Forecast) -> str:
    """Show one forecast, the members that made it, and what drove each, as HTML."""
    route = ", ".join(f"{share.model} ({share.weight:.0%})" for share in forecast.route)
    page = Page(
        title=forecast.plant,
        subtitle=f"Forecast issued {forecast.issued_at:%Y-%m-%d %H:%M} UTC",
        headline=f"This forecast was made by {route}." if route else "It is night throughout, so no model was run.",
        caveats=forecast.warnings,
        figures=[],
        sections=[Section("Forecast", [_forecast_chart(forecast)]), *([_route(forecast)] if route else [])],
        footer=f"pvray {__version__} · bundle {forecast.version}",
        attributions=forecast.attributions,
    )
    return render(page)


def day_page(day: PastDay) -> str:
    """Show a past day and why its forecast missed, as HTML."""
    caption = "The dotted lines are the power that the weather forecast promised, and that the real sky allowed."
    page = Page(
        title=f"{day.site.id}, {day.day}",
        subtitle=f"From {day.origin}, in {day.site.timezone} time",
        summary=f"Main cause: {account.main_cause(day)}.",
        headline=account.summary(day),
        caveats=[],
        figures=[],
        sections=[Section("The day", [day_chart(day, caption, wide=True), *map(Note, account.findings(day))])],
        footer=f"pvray {__version__}",
    )
    return render(page)


def _scope(results: Results) -> str:
    task, days = results.manifest.task, results.days
    if task.every and task.horizon:
        schedule = f"{format_duration(task.horizon)} ahead, every {format_duration(task.every)}"
    else:
        schedule = f"next day, issued at {task.issue_at:%H:%M}"
    parts = [
        counted(len(results.by_plant), "plant"),
        schedule + ("" if results.manifest.spec.layout.forecast else ", with no weather forecast"),
        f"tested on {counted(len(days), 'day')} from {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}",
        "scores cover daylight only",
    ]
    return " · ".join(parts)


def _forecast_chart(forecast: Forecast) -> Chart:
    table, colour = forecast.to_frame().tz_localize(None), charts.colours(forecast.members_kw)
    members = [charts.line(name, table.index, kw, colour[name], 1, "dot") for name, kw in forecast.members_kw.items()]
    traces = [*forecast_traces(table, sorted(forecast.quantiles)), *members]
    figure = charts.figure(traces, charts.axis("UTC", type="date"), charts.axis("kW", rangemode="tozero"), 380)
    return Chart("The forecast, and each member's own", figure, wide=True)


def _route(forecast: Forecast) -> Section:
    columns = [
        TableColumn("model", "Member"),
        TableColumn("weight", "Weight", ".0%"),
        TableColumn("expected_error_kw", "Expected error kW", ",.2f"),
    ]
    blocks: list[ReportBlock] = [
        Note(forecast.reason),
        TableBlock.of(pd.DataFrame(forecast.route), columns, "Means over the steps in daylight."),
    ]
    if note := forecast.adaptation_note():
        blocks.append(Note(note))
    for name, found in forecast.explanations.items():
        blocks += [explanation_chart(name, explanation) for explanation in found]
    if silent := [share.model for share in forecast.route if not forecast.explanations.get(share.model)]:
        blocks.append(Note(f"No explanation is available for {', '.join(silent)}."))
    return Section("Members", blocks)
