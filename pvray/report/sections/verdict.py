"""The top of the report: who won, whether that is more than chance, and what to keep in mind."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.evaluation.metrics import interval
from pvray.evaluation.scores import ROUTER, paired_days
from pvray.evaluation.significance import paired_p_value, tends_lower
from pvray.report.blocks import Figure, counted
from pvray.report.results import Results
from pvray.values import format_amount

SIGNIFICANCE = 0.05
_LEVEL = 0.005  # closer scores look the same at two decimals
_FEW_DAYS = 28
_COVERAGE_SLACK = 5


class HeadToHead(NamedTuple):
    """The router against another model, on the plants that both forecast. Scores are in % of capacity."""

    model: str
    router_score: float
    score: float
    p_value: float
    ahead_on_days: bool
    """Whether the daily scores lean the router's way."""
    unadapted: bool = False
    """Whether the router's adaptation was taken off, since the model has none."""

    @classmethod
    def of(cls, results: Results, model: str) -> "HeadToHead":
        router = results.counterpart(model)
        router_score, score = results.by_plant[[router, model]].dropna().mean()
        days = paired_days(results.by_day, model, router).to_numpy().T
        return cls(model, router_score, score, paired_p_value(*days), tends_lower(*days), router != ROUTER)

    @property
    def lead(self) -> float:
        return self.score - self.router_score


def judgement(rival: HeadToHead, metric: str) -> str:
    """Say in a sentence how the router did against the best single model."""
    if abs(rival.lead) < _LEVEL:
        return (
            f"The router is level with the best single model, {rival.model}: "
            f"both have a daylight {metric} of {rival.score:.2f}% of capacity."
        )
    scores = f"daylight {metric} of {rival.router_score:.2f}% of capacity against {rival.score:.2f}%"
    standing = "is ahead of" if rival.lead > 0 else "does not win: it is behind"
    return f"The router {standing} the best single model, {rival.model}, with a {scores}, {_certainty(rival)}."


def p_text(p_value: float) -> str:
    """Round down, so that a significant value never reads as 0.050."""
    return "p < 0.001" if p_value < 0.001 else f"p = {np.floor(1000 * p_value + 1e-9) / 1000:.3f}"


def _certainty(rival: HeadToHead) -> str:
    p, is_ahead = p_text(rival.p_value), rival.lead > 0
    if rival.p_value >= SIGNIFICANCE:
        return f"but the difference is not significant ({p}) and may be chance"
    if is_ahead == rival.ahead_on_days:
        return f"and the difference is significant ({p})"
    return f"but day by day it tends to be {'behind' if is_ahead else 'ahead'} ({p})"


def verdict(results: Results) -> str:
    sentence = judgement(rival := HeadToHead.of(results, results.rival), results.metric_name)
    if rival.unadapted:
        sentence += " Both are scored without adaptation."
    return sentence


def better_policy(results: Results) -> Iterator[str]:
    """Name the best of the unserved policies, if it did better than the router."""
    policies = (HeadToHead.of(results, policy) for policy in results.models("policy"))
    if (best := min(policies, key=lambda policy: policy.lead, default=None)) and best.lead <= -_LEVEL:
        unadapted = ", both without adaptation" if best.unadapted else ""
        yield (
            f"The router is behind the unserved policy {best.model}, with {best.router_score:.2f}% against "
            f"{best.score:.2f}%{unadapted}, {_certainty(best)}."
        )


def owners_summary(results: Results) -> str:
    """Say how good the forecast is, in an owner's terms."""
    router, is_fleet = results.row(ROUTER), len(results.by_plant) > 1
    kw = "" if is_fleet else f", or {format_amount(router['mae_kw'], 2)} kW"
    whose = "a plant's" if is_fleet else "the"
    text = f"In daylight, {whose} forecast misses by {router['nmae']:.1f}% of capacity on average{kw}."
    if pd.notna(skill := router["skill"]):
        side = "less" if skill >= 0 else "more"
        text += f" By RMSE, it has {abs(skill):.0f}% {side} error than repeating the last day."
    if results.folder.totals.exists():
        totals = results.folder.totals.read_parquet(
            columns=["name", "forecast_kwh", "actual_kwh"], filters=[("span", "==", "day")]
        )
        days = totals[totals["name"].isin(results.by_plant.index)].dropna()
        sums = days.assign(miss=(days["forecast_kwh"] - days["actual_kwh"]).abs()).groupby("name").sum()
        if len(sums := sums[sums["actual_kwh"] > 0]):
            text += f" A day's energy is off by {(sums['miss'] / sums['actual_kwh']).mean():.0%}."
    return text


def caveats(results: Results) -> Iterator[str]:
    router, plants = results.row(ROUTER), results.plants
    if any(plant.perfect_weather for plant in results.manifest.plants.values()):
        yield (
            "These scores were made with perfect weather: observations stood in for a weather forecast. "
            "Errors in operation will be larger."
        )
    if (persistence := HeadToHead.of(results, "persistence")).lead < _LEVEL:
        yield f"The router is no better than persistence, which scores {persistence.score:.2f}% by repeating the past."
    if len(results.days) < _FEW_DAYS:
        yield f"The test period has only {counted(len(results.days), 'day')}, so other weather may give other results."
    if abs(router["picp"] - (promised := _promised(results))) > _COVERAGE_SLACK:
        side = "narrow" if router["picp"] < promised else "wide"
        yield f"The {promised:g}% band is too {side}: it held {router['picp']:.0f}% of the measurements."
    if doubted := sum(any(finding.urgent for finding in plant.findings) for plant in plants.values()):
        yield f"The clock, the capacity or the data look wrong at {counted(doubted, 'plant')}. See Data quality."
    if any(finding.kind == "older_weather" for plant in plants.values() for finding in plant.findings):
        yield "The backtest had older weather forecasts than the live service will, so it understates that service."
    if left_out := len(results.record.skipped) + len(plants) - len(results.by_plant):
        yield f"The scores leave out {counted(left_out, 'plant')}. See Data quality."


def key_figures(results: Results) -> Iterator[Figure]:
    router = results.row(ROUTER)
    yield Figure(f"{router['nmae']:.2f}%", "mean miss, of capacity (nMAE)")
    yield Figure(f"{router['nrmse']:.2f}%", "stressing large misses (nRMSE)")
    if pd.notna(skill := router["skill"]):
        yield Figure(f"{abs(skill):.0f}%", f"{'less' if skill >= 0 else 'more'} error than persistence (skill)")
    if pd.notna(router["picp"]):
        yield Figure(f"{router['picp']:.1f}%", f"of values within the {_promised(results):g}% band")


def _promised(results: Results) -> float:
    low, high = interval(results.manifest.task.quantiles)
    return round(100 * (high - low), 1)
