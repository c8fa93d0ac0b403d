"""What drove each member's forecasts."""

import logging
from collections.abc import Iterator

import numpy as np

from pvray.features.descriptions import describe_input
from pvray.features.neighbours.surroundings import surroundings
from pvray.features.timeline import Timeline, seconds
from pvray.features.windows import Windows
from pvray.models.contract import Explanation
from pvray.report import charts
from pvray.report.blocks import Chart, Note, ReportBlock, Section, counted
from pvray.report.results import Results

logger = logging.getLogger(__name__)

_WINDOWS = 16


def explanations(results: Results, timeline: Timeline) -> Section:
    plant, windows = timeline.site.id, _sample(results, timeline)
    note = Note(
        f"What drove each member, over {counted(len(windows), 'forecast')} spread through the test period of {plant}. "
        "It shows what a model relies on, which need not be a cause. For a single forecast, run pvray explain."
    )
    return Section("Explanations", [note, *_members(results, windows)])


def explanation_chart(member: str, explanation: Explanation) -> Chart:
    labels, series = explanation.labels, explanation.series
    if explanation.axis == "feature":
        labels = tuple(describe_input(str(label)) for label in labels)
    x = charts.axis(explanation.axis, type="category" if any(isinstance(label, str) for label in labels) else "linear")
    match explanation.kind:
        case "bars":
            figure = charts.ranking(labels, series, "")
        case "lines":
            colour = charts.colours(series)
            traces = [charts.line(name, labels, values, colour[name]) for name, values in series.items()]
            figure = charts.figure(traces, x, charts.axis(), 360)
        case "heatmap":
            cells = {"type": "heatmap", "x": labels, "y": list(series), "z": list(series.values())}
            look = {"colorscale": [[0, "#f4f8fc"], [1, "#24466e"]], "colorbar": {"thickness": 10, "outlinewidth": 0}}
            y = charts.axis(type="category", showgrid=False)
            figure = charts.figure([cells | look], x | {"zeroline": False}, y, 360, hovermode="closest")
    signed = {"mean size", "mean"} <= set(series)
    caption = "Mean size is how far an input moved the forecast either way; mean keeps the sign." if signed else ""
    return Chart(f"{member}: {explanation.title}", figure, caption)


def _sample(results: Results, timeline: Timeline) -> Windows:
    """Open windows at test issue times that have daylight, evenly spread."""
    manifest = results.manifest
    table = results.forecasts(timeline.site.id, ["issued_at", "forecast_kw"])
    daytime = table["issued_at"][table["forecast_kw"] > 0]
    issued_at = np.unique(seconds(daytime if len(daytime) else table["issued_at"]))
    chosen = np.unique(np.linspace(0, len(issued_at) - 1, _WINDOWS).round().astype(int))
    windows = Windows.of(timeline, manifest.spec.layout, manifest.task, issued_at[chosen])
    neighbours = (manifest.plants[other].site for other in manifest.plants[timeline.site.id].neighbours)
    clearness = [results.folder.read_clearness(site) for site in neighbours]
    return windows.with_surroundings(surroundings(timeline.site, clearness, windows.issued_at))


def _members(results: Results, windows: Windows) -> Iterator[ReportBlock]:
    silent = []
    for name in results.manifest.router.members:
        try:
            models = results.bundle.ensemble.members[name].models(windows.sites[0].id)
            found = models[0].explain(windows) if models else []
        except Exception as error:  # a family may be a plug-in, and the scores are worth more than its chart
            logger.exception("Explaining %s failed", name)
            yield Note(f"{name} could not be explained: {error}", warning=True)
            continue
        yield from (explanation_chart(name, explanation) for explanation in found)
        if not found:
            silent.append(name)
    if silent:
        yield Note(f"No explanation is available for {', '.join(silent)}.")
