"""Whether the quantiles keep their promise."""

from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER
from pvray.report import charts
from pvray.report.blocks import Chart, Section
from pvray.report.results import Results
from pvray.report.sections.breakdown import fleet_means, model_colours


def calibration(results: Results) -> Section:
    several = len(results.manifest.task.quantiles) > 1
    return Section("Calibration", [_reliability(results), *([_band_by_lead(results)] if several else [])])


def _reliability(results: Results) -> Chart:
    below, colour = 100 * results.scores.coverage.pivot_table("below", "level", "model"), model_colours(results)
    traces = [
        charts.line("ideal", [0, 100], [0, 100], charts.GREY, 1, "dash") | {"mode": "lines", "hoverinfo": "skip"},
        charts.line(results.rival, 100 * below.index, below[results.rival], colour[results.rival]),
        charts.line(ROUTER, 100 * below.index, below[ROUTER], colour[ROUTER], 2.6),
    ]
    figure = charts.figure(
        traces, charts.axis("quantile level, %"), charts.axis("measurements at or under it, %", hoverformat=".1f"), 340
    )
    caption = "On the diagonal a quantile keeps its promise. Above it the quantile is too high, and below it too low."
    return Chart("Quantiles against what happened", figure, caption)


def _band_by_lead(results: Results) -> Chart:
    low, high = interval(results.manifest.task.quantiles)
    held, width = (fleet_means(results.scores.metrics, "lead_hours", score)[ROUTER] for score in ("picp", "piaw"))
    promised = [100 * (high - low)] * len(held)
    traces = [
        charts.line("promised", held.index, promised, charts.GREY, 1, "dash") | {"mode": "lines"},
        charts.line("held", held.index, held, charts.ACCENT, 2.6),
        charts.bars("width", width.index, width, "#f6d9bf"),
    ]
    hours = charts.axis("hours ahead", dtick=1 if len(held) < 12 else None)
    figure = charts.figure(traces, hours, charts.axis("%", range=[0, 102], hoverformat=".1f"), 340)
    caption = "A good band holds what it promises, and is narrow. Its width is in % of capacity."
    return Chart(f"The router's {promised[0]:.4g}% band by lead time", figure, caption)
