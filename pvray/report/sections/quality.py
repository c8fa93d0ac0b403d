"""What was found in the data, and which plants the scores leave out."""

from collections.abc import Iterator

import pandas as pd

from pvray.report.blocks import Details, Note, ReportBlock, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results

_MOST_PLANTS = 25


def quality(results: Results) -> Section:
    plants = pd.DataFrame(
        {
            "plant": name,
            "first": f"{pd.Timestamp(plant.first, unit='s'):%Y-%m-%d}",
            "last": f"{pd.Timestamp(plant.last, unit='s'):%Y-%m-%d}",
            "rows": plant.rows,
            "valid_rows": plant.valid_rows,
            "valid": 100 * plant.valid_rows / plant.rows,
            "urgent": any(finding.urgent for finding in plant.findings),
            "remark": "No training period" if plant.first >= results.manifest.trained_until.timestamp() else None,
        }
        for name, plant in results.plants.items()
    )
    note = Note(
        f"{plants['valid_rows'].sum() / plants['rows'].sum():.1%} of the {plants['rows'].sum():,} time steps have a "
        "valid measurement. Filled and invalid values are never scored."
    )
    return Section("Data quality", [note, *_left_out(results), *_findings(results, plants)])


def _left_out(results: Results) -> Iterator[ReportBlock]:
    unscored = [plant for plant in results.plants if plant not in results.by_plant.index]
    reasons = {plant: f"Skipped. {reason}" for plant, reason in results.record.skipped.items()}
    reasons |= dict.fromkeys(unscored, "It has no valid daylight measurement in the test period.")
    if reasons:
        more = len(reasons) - _MOST_PLANTS
        caption = f"And {more:,} more. run.json in the run folder lists every skipped plant." if more > 0 else ""
        columns = [TableColumn("plant", "Left out of the scores"), TableColumn("reason", "Why")]
        yield TableBlock(columns, list(reasons.items())[:_MOST_PLANTS], caption)


def _findings(results: Results, plants: pd.DataFrame) -> Iterator[ReportBlock]:
    shown = plants.sort_values(["urgent", "valid"], ascending=[False, True], kind="stable").head(_MOST_PLANTS)
    columns = [
        TableColumn("plant", "Plant"),
        TableColumn("first", "From"),
        TableColumn("last", "To"),
        TableColumn("rows", "Time steps", ",.0f"),
        TableColumn("valid", "Valid %", ".1f"),
        TableColumn("remark", "Remark"),
    ]
    some = len(shown) < len(plants)
    caption = f"The {len(shown)} most doubtful of {len(plants):,} plants. plants/ in the run folder has them all."
    findings = pd.DataFrame(
        {"plant": name, "urgent": finding.urgent, **finding.model_dump()}
        for name, plant in results.plants.items()
        for finding in plant.findings
    )
    if findings.empty:
        yield TableBlock.of(shown, columns, caption if some else "")
        yield Note("Screening found nothing wrong.")
        return
    findings["kind"] = findings["kind"].str.replace("_", " ")
    for finding in findings[findings["urgent"]].head(5).itertuples():
        yield Note(f"{finding.plant}: {finding.message}", warning=True)
    kinds = findings.groupby("kind").agg(
        plants=("plant", "nunique"), rows=("rows", "sum"), message=("message", "first")
    )
    kind, rows = TableColumn("kind", "Finding"), TableColumn("rows", "Time steps", ",.0f")
    yield TableBlock.of(
        kinds.sort_values("rows", ascending=False).reset_index(),
        [kind, TableColumn("plants", "Plants", ",.0f"), rows, TableColumn("message", "For example")],
    )
    each = shown[["plant"]].merge(findings)
    yield Details(
        f"Findings at {counted(len(shown), 'plant')}" if some else "Findings at each plant",
        [
            TableBlock.of(shown, columns, caption if some else ""),
            TableBlock.of(each, [TableColumn("plant", "Plant"), kind, rows, TableColumn("message", "What it means")]),
        ],
    )
