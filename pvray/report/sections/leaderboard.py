"""The tables of scores: the leaderboard, and the markets' rules."""

import pandas as pd

from pvray.evaluation.scores import ROUTER
from pvray.report.blocks import Details, Note, Section, TableBlock, TableColumn
from pvray.report.results import SINGLE_KINDS, Results
from pvray.report.sections.verdict import SIGNIFICANCE, better_policy, p_text

_MODEL = TableColumn("model", "Model")
_MAIN = (
    _MODEL,
    TableColumn("kind", "Kind", is_minor=True),
    TableColumn("adapted", "Adapted", hint="Whether its own earlier misses corrected each forecast", is_minor=True),
    TableColumn("nmae", "nMAE %", ".2f", "Mean absolute error, in % of capacity"),
    TableColumn("nrmse", "nRMSE %", ".2f", "Root mean square error, in % of capacity"),
    TableColumn("skill", "Skill %", "z.1f", "How far the RMSE is under that of persistence"),
    TableColumn("pinball", "Pinball %", ".2f", "Mean loss of the quantiles, in % of capacity"),
    TableColumn("picp", "In band %", ".1f", "Share of the measurements within the prediction interval (PICP)"),
    TableColumn(
        "significance", "Significant", hint="Whether the daily scores differ from those of the router (Wilcoxon)"
    ),
    TableColumn("members_run", "Models run", ".1f", "For one forecast, on average"),
    TableColumn("predict_ms", "CPU ms", ",.2f", "The members' CPU time for one forecast, in a batch"),
    TableColumn("fit_seconds", "Fit s", ",.1f", "Time spent on the final fits"),
    TableColumn("fewer_plants", "Plants", ",.0f", "Shown where a model could not forecast every plant"),
)
_MORE = (
    _MODEL,
    TableColumn("nmae_unadapted", "Own nMAE %", ".2f", "Of the member's forecasts as they are, with no adaptation"),
    TableColumn("nrmse_unadapted", "Own nRMSE %", ".2f", "Of the member's forecasts as they are, with no adaptation"),
    TableColumn("mae_kw", "MAE kW", ",.2f"),
    TableColumn("rmse_kw", "RMSE kW", ",.2f"),
    TableColumn("mse_kw2", "MSE kW²", ",.1f"),
    TableColumn("bias_kw", "Bias kW", "+z,.2f", "Positive where the forecast is too high"),
    TableColumn("r2", "R²", ".3f"),
    TableColumn("mape", "MAPE %", ".1f", "Over the targets at 10% of capacity or more"),
    TableColumn("smape", "sMAPE %", ".1f"),
    TableColumn("nmae_mean", "MAE / mean %", ".1f"),
    TableColumn("nrmse_range", "RMSE / range %", ".2f"),
    TableColumn("crps", "CRPS %", ".2f"),
    TableColumn("piaw", "PIAW %", ".1f", "Mean width of the prediction interval, in % of capacity"),
    TableColumn("parameters", "Parameters", ",.0f", "Weights or tree nodes"),
)


def leaderboard(results: Results) -> Section:
    board = results.board.assign(
        adapted=["yes" if results.is_adapted(model) else None for model in results.board["model"]],
        significance=results.board["p_value"].where(results.board["kind"] != "bound").map(_significance),
        fewer_plants=results.board["plants"].where(results.board["plants"] < len(results.by_plant)),
    )
    caption = (
        f"Ranked by {results.metric_name}, averaged over the plants, in daylight. The router is what is served. "
        "A member is one of its models alone, a policy another way to combine them, and a standby answers when "
        "they cannot. The bound picks the best member after the fact, and is no forecast. "
        "Significant means that a row's daily scores differ from the router's by more than chance. "
        "A row that is not adapted is tested against the router without its adaptation."
    )
    more = Details("All other scores", [TableBlock.of(board, _MORE, stressed=ROUTER)])
    return Section(
        "Leaderboard", [TableBlock.of(board, _MAIN, caption, ROUTER), *map(Note, better_policy(results)), more]
    )


def markets(results: Results) -> Section:
    korea, china = results.record.experiment.markets.korea, results.record.experiment.markets.china
    columns = [
        _MODEL,
        TableColumn("korea_error", "Korea: hourly error %", ".2f"),
        *(
            TableColumn(f"korea_within_{100 * band:g}", f"Korea: hours within {100 * band:g}%", ".1f")
            for band in korea.bands
        ),
        TableColumn("china_accuracy", "China: accuracy %", ".2f"),
        TableColumn("china_pass_rate", "China: pass rate %", ".1f"),
    ]
    caption = (
        f"Korea: errors of hourly means in % of capacity, in the hours at {100 * korea.min_output:g}% of capacity or "
        "more, and the % of those hours within each band. China: each day's 1 − RMSE / capacity, and its share of "
        f"errors under {100 * china.tolerance:g}% of capacity. Change the limits under markets in the experiment file."
    )
    board = results.board[results.board["kind"].isin(["router", *SINGLE_KINDS])]
    note = Note("These scores are modelled on market rules, to compare forecasts. They are not settlement tools.")
    return Section("Markets", [note, TableBlock.of(board, columns, caption, ROUTER)])


def _significance(p_value: float) -> str | None:
    if pd.isna(p_value):
        return None
    return f"{'yes' if p_value < SIGNIFICANCE else 'no'}, {p_text(p_value)}"
