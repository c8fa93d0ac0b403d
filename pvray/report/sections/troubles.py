"""What the service gives when a request lacks something, and who is picked then."""

from pvray.evaluation.trouble_scores import NO_TROUBLE, pick_shares, trouble_scores
from pvray.features.troubles import SILENT_DAYS
from pvray.report import charts
from pvray.report.blocks import Chart, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results
from pvray.report.sections.breakdown import model_colours

_NAMES = {
    NO_TROUBLE: "Nothing missing",
    "weather-down": "No weather ahead",
    "only-irradiance": "Only the irradiance forecast",
    "meter-silent": f"The meter silent for {SILENT_DAYS} days",
    "no-history": "No history",
}


def troubles(results: Results) -> list[Section]:
    if not results.folder.trouble_sums.exists():
        return []
    sums = results.folder.trouble_sums.read_parquet()
    scores, shares, colour = trouble_scores(sums), pick_shares(sums), model_colours(results)
    columns = [
        TableColumn("trouble", "Request"),
        TableColumn("nmae", "nMAE %", ".2f"),
        TableColumn("nrmse", "nRMSE %", ".2f"),
        TableColumn("picp", "In the 90% band, %", ".1f"),
        TableColumn("members_run", "Members run", ".1f"),
        TableColumn("usual_team", "The most usual team"),
        TableColumn("usual_share", "Its share %", ".0f"),
    ]
    count = int(sums["forecasts"][sums["trouble"] == NO_TROUBLE].sum())
    caption = (
        "The leaderboard assumes that each request has all that the data has. Here the same "
        f"{counted(count, 'test forecast')} are issued again with something withheld. None is adapted."
    )
    table = TableBlock.of(scores.assign(trouble=scores["trouble"].map(_NAMES)), columns, caption)
    traces = [charts.bars(member, shares.index.map(_NAMES), shares[member], colour[member]) for member in shares]
    x, y = charts.axis("", type="category"), charts.axis("ran for % of the forecasts", hoverformat=".0f")
    chart = Chart("Who is picked when", charts.figure(traces, x, y, 360, barmode="group"))
    return [Section("Troubles", [table, chart])]
