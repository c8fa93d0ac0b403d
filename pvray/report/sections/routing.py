"""Which member is chosen when, and why this policy is served."""

import numpy as np
import pandas as pd

from pvray.evaluation.scores import ROUTER, UNADAPTED
from pvray.experiment.learning import Objective, Policy
from pvray.report import charts
from pvray.report.blocks import Chart, Note, ReportBlock, Section, TableBlock, TableColumn, counted
from pvray.report.results import Results
from pvray.report.sections.breakdown import fleet_means, model_colours

LOSSES: dict[Objective, str] = {
    "rmse": "RMSE",
    "mae": "MAE",
    "both": "geometric mean of MAE and RMSE",
    "pinball": "pinball loss",
}
_POLICIES: dict[Policy, str] = {
    "team": "The few members that are worth their cost for the request",
    "shrunk": "The plain mean, shifted as far as the validation days support",
    "soft": "Weights that fall as a member's predicted error rises",
    "top2": "The mean of the two members with the lowest predicted error",
    "fixed": "The same weights always, chosen greedily",
    "mean": "The plain mean of the members",
    "stacking": "Weights fitted for each range of lead times",
    "best": "The member that did best in validation, alone",
}


def routing(results: Results) -> Section:
    plan, shares = results.manifest.router, results.scores.routing
    blocks: list[ReportBlock]
    if len(plan.members) == 1:
        blocks = [Note(f"The router has one member, {plan.members[0]}, so there is nothing to choose.")]
    else:
        how = "is the default" if plan.policies.shrunk else "won the cross-validation"
        how = "is set in the experiment file" if results.record.experiment.router.policy else how
        limit = f", and runs at most {plan.max_models} a forecast" if plan.max_models < len(plan.members) else ""
        blocks = [
            Note(
                f"The router has {len(plan.members)} members{limit}. "
                f"Its policy, {plan.policy}, {how}; the test period had no say.{_departure(results)}"
            ),
            _policies(results),
        ]
        blocks += _cost(results)
    if plan.adapts:
        blocks.append(_adaptation(results))
    overall = shares[shares["by"] == "all"].groupby("model")[["weight", "chosen"]].mean() * 100
    used = overall[overall["weight"] > 0].sort_values("weight", ascending=False)
    if len(used) > 1:
        by_class = pd.concat([fleet_means(shares, by, "weight") for by in ("weather", "season")])
        blocks += [
            _weights(results, "lead time", fleet_means(shares, "lead_hours", "weight")[used.index], "hours ahead"),
            _weights(results, "weather type and season", by_class[used.index], ""),
        ]
    members = overall.loc[list(dict.fromkeys([*used.index, *plan.members]))]
    times = pd.Series(plan.teams.milliseconds, plan.members) if plan.teams else np.nan
    members = members.assign(loss=pd.Series(plan.policies.losses, plan.generalists), ms=times).reset_index()
    columns = [
        TableColumn("model", "Member"),
        TableColumn("loss", "Out-of-fold loss %", ".2f"),
        TableColumn("ms", "CPU ms for one forecast", ".1f"),
        TableColumn("chosen", "Chosen for % of values", ".1f"),
        TableColumn("weight", "Mean weight %", ".1f"),
    ]
    standbys = len(used.index.difference(plan.members))
    caption = f"{counted(standbys, 'standby')} answered where the router had no member."
    return Section("Routing", [*blocks, TableBlock.of(members, columns, caption if standbys else "")])


def _departure(results: Results) -> str:
    plan = results.manifest.router
    if plan.policy == "team":
        return f" It ran {results.row(ROUTER)['members_run']:.1f} members for a forecast, on average."
    if plan.policy != "shrunk" or not (shrunk := plan.policies.shrunk):
        return ""
    basis = f" Its weights rest on {counted(shrunk.days, 'day')} of validation"
    if plan.policies.shrunk_sharpness:
        return f"{basis}, and follow each member's predicted error, which helped in every fold."
    return f"{basis}. Following each member's predicted error gave no clear gain, so they do not."


def _cost(results: Results) -> list[Chart]:
    plan, board = results.manifest.router, results.board.set_index("model")
    if not len(limited := board.filter(like=f"{ROUTER}-max-", axis=0)):
        return []
    routed = pd.concat([limited, board.filter([ROUTER, f"{ROUTER}-{plan.policy}"], axis=0)]).sort_values("members_run")
    members, mean = board[board["kind"] == "member"], board.loc[[f"{ROUTER}-mean"]]
    traces = [
        charts.line(ROUTER, routed["members_run"], routed[results.metric], charts.ACCENT),
        charts.dots("a member alone", members["members_run"], members[results.metric], charts.GREY, members.index),
        charts.dots("the mean of all", mean["members_run"], mean[results.metric], charts.BLUE, mean.index),
    ]
    x, y = charts.axis("members run for a forecast", dtick=1), charts.axis(f"{results.metric_name}, %")
    caption = "The router under several limits. Set router.max_models to trade accuracy for time."
    return [Chart("Accuracy against cost", charts.figure(traces, x, y, hovermode="closest"), caption)]


def _adaptation(results: Results) -> Note:
    adapted, unadapted = (results.row(model)[results.metric] for model in (ROUTER, UNADAPTED))
    return Note(
        "Each forecast is adapted to how the plant's forecasts of the last eight weeks turned out, so it needs the "
        f"measurements fed back. The {results.metric_name} is {adapted:.2f}% with that, and {unadapted:.2f}% without."
    )


def _policies(results: Results) -> TableBlock:
    plan, board = results.manifest.router, results.board.set_index("model")
    served = board.loc[ROUTER, results.metric]
    table = pd.DataFrame(
        {
            "policy": policy,
            "rule": _POLICIES[policy],
            "loss": loss,
            "test": board[results.metric].get(f"{ROUTER}-{policy}", served if policy == plan.policy else None),
        }
        for policy, loss in plan.validation.items()
    )
    columns = [
        TableColumn("policy", "Policy"),
        TableColumn("rule", "Rule"),
        TableColumn("loss", "Cross-validated loss %", ".3f"),
        TableColumn("test", f"Test {results.metric_name} %", ".3f"),
    ]
    caption = (
        f"The loss is the {LOSSES[plan.minimise]}, in % of capacity, with at most {counted(plan.max_models, 'member')} "
        "a forecast. The test scores are those of each policy without that limit."
    )
    return TableBlock.of(table.sort_values("loss", kind="stable"), columns, caption, plan.policy)


def _weights(results: Results, title: str, weights: pd.DataFrame, groups: str) -> Chart:
    colour = model_colours(results)
    traces = [charts.bars(model, weights.index, 100 * weights[model], colour[model]) for model in weights]
    x = charts.axis(groups, type="category")
    figure = charts.figure(traces, x, charts.axis("mean weight, %", hoverformat=".1f"), 320, barmode="stack")
    return Chart(f"Weights by {title}", figure)
