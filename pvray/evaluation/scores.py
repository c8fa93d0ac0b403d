"""Scoring one plant's backtest, and adding the plants up to a leaderboard."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.evaluation.conditions import conditions
from pvray.evaluation.markets import daily_accuracy_scores, error_band_scores
from pvray.evaluation.metrics import QuantileLosses, point_scores, skill
from pvray.evaluation.significance import paired_p_value
from pvray.experiment.learning import Markets, Objective
from pvray.features.windows import Windows
from pvray.models.contract import Prediction

ROUTER = "router"
UNADAPTED = "router-unadapted"
HINDSIGHT = "hindsight"
"""The best member at every step, chosen after the fact. It is a bound on choosing, and not a forecast."""

RANKED_BY: dict[Objective, str] = {"rmse": "nrmse", "both": "nrmse", "mae": "nmae", "pinball": "pinball"}
"""The score that orders the leaderboard under each objective."""


class Scores(NamedTuple):
    """Tidy tables, each with a `plant` column. All cover daylight only."""

    metrics: pd.DataFrame
    """By `model`, `by` (all, lead_hours, season or weather) and `group`."""
    daily: pd.DataFrame
    """Each `model`'s `nmae`, `nrmse` and `pinball` by `day`."""
    coverage: pd.DataFrame
    """For each `model` and quantile `level`, the share of the measurements `below` it."""
    routing: pd.DataFrame
    """Each `model`'s mean `weight` in the router, and the share of targets it was `chosen` for, by `by` and `group`."""


class Outcome(NamedTuple):
    """A forecast of the scored targets, reduced to what the scores need."""

    point: Floats
    losses: QuantileLosses
    below: Ints
    """[level], how many measurements were at or below each quantile."""

    @classmethod
    def of(cls, windows: Windows, forecast: Prediction, levels: Sequence[float]) -> "Outcome":
        scored = windows.scored()
        truth, quantiles = windows.truth()[scored], forecast.quantiles[scored]
        losses = QuantileLosses.of(truth, quantiles, levels)
        return cls(forecast.point[scored], losses, (truth[:, None] <= quantiles).sum(axis=0))

    def room_for(self, targets: int) -> "Outcome":
        """Return an outcome to be filled by `put`. Joining parts would hold each twice."""
        losses = QuantileLosses._make(np.zeros(targets, values.dtype) for values in self.losses)
        return Outcome(np.zeros(targets, self.point.dtype), losses, np.zeros_like(self.below))

    def put(self, start: int, part: "Outcome") -> None:
        for whole, values in zip((self.point, *self.losses), (part.point, *part.losses), strict=True):
            whole[start : start + len(values)] = values
        self.below[:] += part.below


def score_plant(
    windows: Windows,
    outcomes: Mapping[str, Outcome],
    levels: Sequence[float],
    weights: Mapping[str, Floats],
    markets: Markets,
    reference: Outcome | None = None,
) -> Scores:
    """Score the forecasts for one plant's windows. `weights` has each member's at the scored targets.

    Skill is measured against `reference`, which by default is the forecast named `persistence`.
    """
    site, scored, when = windows.sites[0], windows.scored(), conditions(windows)
    capacity, truth = site.capacity_kw, windows.truth()[scored].astype(float)
    groups = [("all", "all", np.ones(len(truth), bool))]
    for by in ("lead_hours", "season", "weather"):
        groups += [(by, str(group), getattr(when, by) == group) for group in np.unique(getattr(when, by))]
    persistence = np.square((reference or outcomes["persistence"]).point - truth)

    metrics, daily, coverage = [], [], []
    for model, (point, losses, below) in outcomes.items():
        point = point.astype(float)
        for by, group, rows in groups:
            row: dict[str, Any] = {"model": model, "by": by, "group": group, "targets": int(rows.sum())}
            row |= point_scores(truth[rows] * capacity, point[rows] * capacity, capacity)
            row["skill"] = skill(row["nrmse"], 100 * persistence[rows].mean() ** 0.5)
            if model != HINDSIGHT:
                row |= losses.scores(1.0, rows)
            if by == "all":
                row |= error_band_scores(truth, point, when.hour, markets.korea)
                row |= daily_accuracy_scores(truth, point, when.day.astype(int), markets.china)
            metrics.append(row)
        error = pd.Series(100 * np.abs(point - truth))
        by_day = {"nmae": error.groupby(when.day).mean(), "nrmse": (error**2).groupby(when.day).mean() ** 0.5}
        if model != HINDSIGHT:
            pinball = pd.Series(100 * losses.pinball.astype(float))
            by_day["pinball"] = pinball.groupby(when.day).mean()
            coverage.append(pd.DataFrame({"model": model, "level": levels, "below": below / len(truth)}))
        daily.append(pd.DataFrame(by_day).rename_axis("day").reset_index().assign(model=model))

    routing = [
        {"model": model, "by": by, "group": group, "weight": share[rows].mean(), "chosen": (share[rows] > 0).mean()}
        for model, share in weights.items()
        for by, group, rows in groups
    ]
    tables = (pd.DataFrame(metrics), pd.concat(daily), pd.concat(coverage), pd.DataFrame(routing))
    return Scores(*(table.assign(plant=site.id).reset_index(drop=True) for table in tables))


def leaderboard(scores: Scores, order_by: str = "nrmse") -> pd.DataFrame:
    """Average the plants, best model first. `p_value` tests the fleet's daily `order_by` against the router's."""
    overall = scores.metrics[scores.metrics["by"] == "all"].drop(columns=["by", "group"])
    by_model = overall.groupby("model", sort=False)
    board = by_model.mean(numeric_only=True).assign(targets=by_model["targets"].sum(), plants=by_model.size())
    if "adapted" in board:
        board["adapted"] = board["adapted"] > 0
    days = scores.daily.pivot_table(order_by, ["plant", "day"], "model")
    pairs = {
        model: paired_days(days, model, counterpart(board, model)).to_numpy().T for model in days.columns.drop(ROUTER)
    }
    board["p_value"] = pd.Series({model: paired_p_value(*pair) for model, pair in pairs.items()}, dtype=float)
    board = board.sort_values(order_by, kind="stable")
    return pd.concat([board.drop(HINDSIGHT, errors="ignore"), board[board.index == HINDSIGHT]]).reset_index()


def counterpart(board: pd.DataFrame, model: str) -> str:
    """Name the row of the router that is adapted if `model` is, and not if it is not. `board` is indexed by model."""
    adapted = "adapted" in board and board.loc[model, "adapted"]
    return ROUTER if adapted or model == UNADAPTED or UNADAPTED not in board.index else UNADAPTED


def paired_days(days: pd.DataFrame, model: str, router: str = ROUTER) -> pd.DataFrame:
    """Reduce scores by plant and day, a column per model, to the router's and `model`'s by day, on the same plants.

    Plants share their weather, so a day of the whole fleet counts as one pair.
    """
    return days[[router, model]].dropna().groupby("day").mean()
