"""How well each source of weather foresaw the plants' power."""

from collections.abc import Iterator

from pvray.report.blocks import Details, Section, TableBlock, TableColumn
from pvray.report.results import Results

_MOST_PLANTS = 25


def weather_sources(results: Results) -> Iterator[Section]:
    if not results.folder.weather_scores.exists():
        return
    scores = results.folder.weather_scores.read_parquet()
    columns = [
        TableColumn("source", "Source"),
        TableColumn("nmae", "nMAE %", ".2f"),
        TableColumn("nrmse", "nRMSE %", ".2f"),
        TableColumn("available", "Available %", ".1f", "The share of the scored steps for which it had a forecast"),
    ]
    overall = scores.groupby("source").mean(numeric_only=True).sort_values("nrmse").reset_index()
    caption = (
        "The error of power forecast from each source's irradiance alone, at the task's lead times. Each is scaled to "
        "fit the test period, so these figures compare the sources with each other, and not with the leaderboard."
    )
    plants = list(dict.fromkeys([*results.featured, *results.by_plant.index[::-1]]))[:_MOST_PLANTS]
    each = scores[scores["plant"].isin(plants)].sort_values(["plant", "nrmse"])
    details = [Details("At each plant", [TableBlock.of(each, [TableColumn("plant", "Plant"), *columns])])]
    yield Section("Weather", [TableBlock.of(overall, columns, caption), *(details if len(plants) > 1 else [])])
