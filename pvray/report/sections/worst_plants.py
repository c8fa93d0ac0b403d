"""The plants of a large fleet that need a look, and what is known to be wrong with them."""

from collections.abc import Iterator

import pandas as pd

from pvray.evaluation.scores import ROUTER
from pvray.report.blocks import Details, ReportBlock, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results
from pvray.report.sections.forecasts import plant_chart

SMALL_FLEET = 24
"""The most plants that the report shows side by side."""

_ROWS = 15
_CHARTED = 3
_FEW_VALID = 0.8
_COLUMNS = [
    TableColumn("plant", "Plant"),
    TableColumn("capacity", "Capacity kW", ",.1f"),
    TableColumn("nmae", "nMAE %", ".2f"),
    TableColumn("nrmse", "nRMSE %", ".2f"),
    TableColumn("bias_kw", "Bias kW", "+z,.2f"),
    TableColumn("skill", "Skill %", "z.1f"),
    TableColumn("pinball", "Pinball %", ".2f"),
    TableColumn("picp", "In band %", ".1f"),
    TableColumn("targets", "Values scored", ",.0f"),
    TableColumn("doubts", "Doubts about its data"),
]
_WHERE = "scores/metrics.parquet in the run folder has every plant and model, and plants/ each plant's findings."


def worst_plants(results: Results) -> Iterator[Section]:
    """Rank twice: a changeable climate gives a high error too, but it does not give a low skill."""
    if len(scores := _router_scores(results)) <= SMALL_FLEET:
        return
    highest, least = scores.head(_ROWS), scores.dropna(subset="skill").nsmallest(_ROWS, "skill")
    median = f"{scores[results.metric].median():.2f}%"
    caption = f"The highest {results.metric_name} of {len(scores):,} plants, whose median is {median}. {_WHERE}"
    blocks: list[ReportBlock] = [_table(results, highest, caption)]
    if len(least):
        caption = f"The least gain over persistence. The median is {scores['skill'].median():.0f}%."
        blocks.append(
            Details(f"The {counted(len(least), 'plant')} with the lowest skill", [_table(results, least, caption)])
        )
    charted = dict.fromkeys([*highest["plant"][:_CHARTED], *least["plant"][:_CHARTED]])
    charts = [plant_chart(results, plant) for plant in charted]
    yield Section("Worst plants", [*blocks, Details(f"The forecasts of the worst {len(charts)}", charts)])


def each_plant(results: Results) -> TableBlock:
    return _table(results, _router_scores(results), _WHERE)


def without_skill(results: Results) -> Iterator[str]:
    """Warn of plants that a large fleet's mean hides."""
    scores = _router_scores(results)
    if len(scores) > SMALL_FLEET and (count := int((scores["skill"] <= 0).sum())):
        yield f"At {counted(count, 'plant')} the router is no better than persistence. See Worst plants."


def _router_scores(results: Results) -> pd.DataFrame:
    """The highest error comes first."""
    scores = results.overall[results.overall["model"] == ROUTER].dropna(subset=results.metric)
    return scores.sort_values(results.metric, ascending=False)


def _table(results: Results, scores: pd.DataFrame, caption: str) -> TableBlock:
    capacities = [results.plants[plant].site.capacity_kw for plant in scores["plant"]]
    doubts = [", ".join(_doubts(results, plant)) or None for plant in scores["plant"]]
    return TableBlock.of(scores.assign(capacity=capacities, doubts=doubts), _COLUMNS, caption)


def _doubts(results: Results, name: str) -> Iterator[str]:
    plant = results.plants[name]
    yield from dict.fromkeys(finding.kind.replace("_", " ") for finding in plant.findings if finding.urgent)
    if plant.valid_rows < _FEW_VALID * plant.rows:
        yield f"{plant.valid_rows / plant.rows:.0%} valid"
    if plant.first >= results.manifest.trained_until.timestamp():
        yield "no training period"
