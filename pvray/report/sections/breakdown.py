"""Where the errors are: by lead time, day, weather type, season and plant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pvray.evaluation.conditions import SEASONS, WEATHER_TYPES
from pvray.evaluation.scores import ROUTER
from pvray.report import charts
from pvray.report.blocks import Chart, Details, ReportBlock, Section, counted
from pvray.report.results import SINGLE_KINDS, Results
from pvray.report.sections.worst_plants import SMALL_FLEET, each_plant

GROUPINGS = {"lead_hours": "lead time", "weather": "weather type", "season": "season"}

_LONGEST_GAP = np.timedelta64(14, "D")


def breakdown(results: Results) -> Section:
    blocks = [
        _by_lead(results),
        _by_day(results),
        _by_class(results, "weather", "Days are classed afterwards, by how their measured output moved."),
        _by_class(results, "season", "Only the seasons of the test period are known."),
        *_by_plant(results),
    ]
    return Section("Errors", blocks)


def fleet_means(table: pd.DataFrame, by: str, value: str) -> pd.DataFrame:
    """Average a tidy table over the plants: a row per group, in its natural order, and a column per model."""
    means = table[table["by"] == by].pivot_table(value, "group", "model")
    if by == "lead_hours":
        return means.rename(index=int).sort_index()
    return means.loc[[group for group in (*WEATHER_TYPES, *SEASONS) if group in means.index]]


def model_colours(results: Results) -> dict[str, str]:
    return charts.colours([ROUTER, *results.manifest.members])


def _compared(results: Results) -> dict[str, str]:
    colour = model_colours(results)
    return {model: colour[model] for model in (ROUTER, results.rival, "persistence")}


def _score_axis(results: Results) -> dict[str, object]:
    return charts.axis(f"{results.metric_name}, % of capacity", rangemode="tozero", hoverformat=".2f")


def _by_lead(results: Results) -> Chart:
    means, colour = fleet_means(results.scores.metrics, "lead_hours", results.metric), model_colours(results)
    means = means.reindex(range(means.index[0], means.index[-1] + 1))
    traces = [
        charts.line(model, means.index, means[model], colour[model], 2.2 if model == ROUTER else 1.4)
        | {"visible": True if model in _compared(results) else "legendonly"}
        for model in (ROUTER, *results.models(*SINGLE_KINDS))
    ]
    hours = charts.axis("hours ahead", dtick=1 if len(means) < 12 else None)
    caption = "Click a name to add that model."
    if results.manifest.task.issue_at:
        caption = f"With one issue time a day, the lead time is also the time of day. {caption}"
    return Chart("By lead time", charts.figure(traces, hours, _score_axis(results)), caption, wide=True)


def _by_day(results: Results) -> Chart:
    means = results.by_day.groupby("day").mean()
    # Plants may have been tested years apart. A long break becomes one empty place, so that it takes no room.
    breaks = np.diff(means.index) > _LONGEST_GAP
    spells = [spell.asfreq("D") for _, spell in means.groupby(np.cumsum([0, *breaks]))]
    ends = [spell.index[-1] + pd.Timedelta(days=1) for spell in spells[:-1]]
    means = pd.concat(spells)
    means = means.reindex(means.index.union(pd.DatetimeIndex(ends)))
    days = means.index.strftime("%Y-%m-%d")
    traces = [charts.line(model, days, means[model], colour) for model, colour in _compared(results).items()]
    axis = charts.axis(type="category", nticks=8) if ends else charts.axis(type="date")
    caption = "The significance tests pair these daily scores."
    caption += " Long breaks between the plants' test periods are cut out." if ends else ""
    return Chart("By day", charts.figure(traces, axis, _score_axis(results), 260), caption, wide=True)


def _by_class(results: Results, by: str, caption: str) -> Chart:
    metrics = results.scores.metrics
    means, targets = (
        fleet_means(metrics, by, results.metric),
        metrics[(metrics["by"] == by) & (metrics["model"] == ROUTER)],
    )
    shares = targets.groupby("group")["targets"].sum() / targets["targets"].sum()
    labels = [f"{group} ({shares[group]:.0%})" for group in means.index]
    traces = [charts.bars(model, labels, means[model], colour) for model, colour in _compared(results).items()]
    figure = charts.figure(traces, charts.axis(type="category"), _score_axis(results), bargap=0.35)
    return Chart(f"By {GROUPINGS[by]}", figure, f"{caption} In brackets, the share of the scored values.")


def _by_plant(results: Results) -> Iterator[ReportBlock]:
    scores, compared = results.by_plant, _compared(results)
    if len(scores) == 1:
        return
    if len(scores) <= SMALL_FLEET:
        traces = [charts.bars(model, scores.index, scores[model], colour) for model, colour in compared.items()]
        figure = charts.figure(traces, charts.axis(type="category"), _score_axis(results), bargap=0.35)
    else:
        rank = list(range(1, len(scores) + 1))
        traces = [
            charts.dots(model, rank, scores[model], compared[model], scores.index) for model in reversed(compared)
        ]
        figure = charts.figure(
            traces, charts.axis("plants, by the router's score"), _score_axis(results), hovermode="closest"
        )
    wins = int((scores[ROUTER].round(2) < scores[results.rival].round(2)).sum())
    caption = (
        f"The router is ahead of {results.rival} at {wins:,} of {counted(scores[results.rival].count(), 'plant')}."
    )
    yield Chart("By plant", figure, caption, wide=True)
    if len(scores) <= SMALL_FLEET:
        yield Details("The router's scores at each plant", [each_plant(results)])
