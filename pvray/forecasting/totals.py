"""Energy by day and by group, in one form for the backtest and for forecasts.

Adding quantiles would assume that all parts miss together. So trajectories are added, and a band is their quantiles.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.features.schedule import DAY
from pvray.features.timeline import stamps
from pvray.forecasting import fixed_correlation
from pvray.forecasting.trajectories import Draws, Steps, power_of, standard_draws
from pvray.routing.dependence import Dependence
from pvray.routing.error_correlation import Group, TotalsPlan
from pvray.values import zone

_DRAWS = 1000
_DRAWS_OF_A_LARGE_GROUP = 250
_LARGE_GROUP = 20


class WholeDay(NamedTuple):
    """A local day that one forecast covers whole."""

    start: int
    rows: slice


def quantile_column(level: float) -> str:
    return f"q{level:g}"


def draws_for(group: Group) -> int:
    return _DRAWS if len(group.plants) <= _LARGE_GROUP else _DRAWS_OF_A_LARGE_GROUP


def totals_table(plants: Iterable[Steps], plan: TotalsPlan, levels: Sequence[float]) -> pd.DataFrame:
    """Total each plant's whole days, and the steps and days of each group where all of its plants are there."""
    groups = {name: GroupSum(group, plan.dependence, levels) for name, group in plan.groups.items()}
    tables = []
    of_groups: dict[str, list[pd.DataFrame]] = {name: [] for name in groups}
    for steps in plants:
        tables.append(_table(steps.site.id, "day", whole_days(steps, plan, levels), levels))
        for name, group in list(groups.items()):
            group.add(steps)
            if group.is_complete:
                by_step, by_day = groups.pop(name).totals()
                of_groups[name] = [_table(name, "step", by_step, levels), _table(name, "day", by_day, levels)]
    tables += [table for pair in of_groups.values() for table in pair]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def whole_days(steps: Steps, plan: TotalsPlan, levels: Sequence[float]) -> Steps:
    """Sum each of a plant's forecasts over the local days that it covers whole. A row's `time` is its day's start."""
    if plan.dependence is None:
        return _days_by_formula(steps, plan.across_steps)
    days = _whole_days(steps)
    energy = np.zeros((len(days), _DRAWS))
    for number, day in enumerate(days):
        of_day = steps.where(day.rows)
        draws = standard_draws(plan.dependence, tuple(levels), steps.site.step_seconds, len(of_day.time), _DRAWS)
        lit = _lit(of_day)
        energy[number] = power_of(of_day.where(lit), levels, draws, lit).sum(axis=0)
    return _day_totals(steps, days, _quantiles(energy, levels))


class GroupSum:
    """Holds one running sum, however many plants there are. Their steps are matched by position in the forecast."""

    def __init__(self, group: Group, dependence: Dependence | None, levels: Sequence[float]) -> None:
        self._group, self._dependence, self._levels = group, dependence, levels
        self._due = set(group.plants)
        self._first: Steps | None = None

    @property
    def is_complete(self) -> bool:
        return not self._due and self._first is not None

    def add(self, steps: Steps) -> None:
        if steps.site.id not in self._due:
            return
        self._due.remove(steps.site.id)
        keys = steps.issued_at * 2**16 + steps.positions()
        sums = np.column_stack([steps.point, steps.actual, self._spread(steps)])
        if self._first is None:
            self._first, self._keys, self._sums = steps, keys, sums
        elif np.array_equal(keys, self._keys):
            self._sums += sums
        else:
            self._keys, held, new = np.intersect1d(self._keys, keys, assume_unique=True, return_indices=True)
            self._first, self._sums = self._first.where(held), self._sums[held] + sums[new]

    def totals(self) -> tuple[Steps, Steps]:
        """Return the group's steps and its whole days, on the clock of its first plant."""
        assert self._first is not None
        point, actual, spread = self._sums[:, 0], self._sums[:, 1], self._sums[:, 2:]
        steps = self._first._replace(point=point, actual=actual)
        if self._dependence is None:
            steps = steps._replace(quantiles=fixed_correlation.band(point, spread, self._group.across_plants))
            return steps, _days_by_formula(steps, self._group.across_steps)
        days = _whole_days(steps)
        by_day = _day_totals(steps, days, _quantiles(_by_day(spread, days), self._levels))
        return steps._replace(quantiles=_quantiles(spread, self._levels)), by_day

    def _spread(self, steps: Steps) -> Floats:
        """Return what is added up for the bands: the plant's trajectories, as [row, draw]."""
        if self._dependence is None:
            return fixed_correlation.terms(steps.point, steps.quantiles)
        positions, lit, count = steps.positions(), _lit(steps), draws_for(self._group)
        # One seed for all issue times, so that a band moves only if the forecasts do.
        scores = self._dependence.of_plant(steps.site, int(positions.max(initial=0)) + 1, count, seed=0)
        kw = np.zeros((len(positions), count))
        kw[lit] = power_of(steps.where(lit), self._levels, Draws.of(scores, self._levels), positions[lit])
        return kw


def _lit(steps: Steps) -> Ints:
    """Return the rows that may have any power."""
    return np.flatnonzero((steps.quantiles[:, -1] != 0) | (steps.point != 0))


def _quantiles(draws: Floats, levels: Sequence[float]) -> Floats:
    """From [row, draw] to [row, level]."""
    ranks = np.minimum(np.multiply(levels, draws.shape[1]).astype(np.int64), draws.shape[1] - 1)
    return np.sort(draws, axis=1)[:, ranks]


def _whole_days(steps: Steps) -> Sequence[WholeDay]:
    site, middle = steps.site, steps.time + round(steps.site.seconds_to_middle)
    if not len(middle):
        return ()
    if (steps.issued_at == steps.issued_at[0]).all():
        return _whole_days_of_one(site.timezone, site.step_seconds, middle.astype(np.int64).tobytes())
    return _find_whole_days(site.timezone, site.step_seconds, middle, steps.issued_at)


@lru_cache(maxsize=64)
def _whole_days_of_one(timezone: str, step_seconds: int, middles: bytes) -> Sequence[WholeDay]:
    """A fleet's forecasts of one issue time mostly have the same targets."""
    return _find_whole_days(timezone, step_seconds, np.frombuffer(middles, np.int64), 0)


def _find_whole_days(timezone: str, step_seconds: int, middle: Ints, issued_at: Ints | int) -> Sequence[WholeDay]:
    numbers = range(int(middle.min()) // DAY - 1, int(middle.max()) // DAY + 3)
    midnights = np.array([_midnight(timezone, number) for number in numbers], np.int64)
    day = np.searchsorted(midnights, middle, side="right") - 1
    _, first, counts = np.unique(issued_at * 2**20 + day, return_index=True, return_counts=True)
    is_whole = counts >= np.diff(midnights)[day[first]] // step_seconds
    whole = zip(first[is_whole], counts[is_whole], strict=True)
    return tuple(WholeDay(midnights[day[row]], slice(row, row + count)) for row, count in whole)


@lru_cache(maxsize=4096)
def _midnight(timezone: str, day: int) -> int:
    return int((datetime(1970, 1, 1, tzinfo=zone(timezone)) + timedelta(day)).timestamp())


def _by_day(values: Floats, days: Sequence[WholeDay]) -> Floats:
    return np.reshape([values[day.rows].sum(axis=0) for day in days], (len(days), *values.shape[1:]))


def _day_totals(steps: Steps, days: Sequence[WholeDay], quantiles: Floats) -> Steps:
    issued_at = np.array([steps.issued_at[day.rows.start] for day in days], np.int64)
    starts = np.array([day.start for day in days], np.int64)
    return Steps(steps.site, issued_at, starts, _by_day(steps.point, days), quantiles, _by_day(steps.actual, days))


def _days_by_formula(steps: Steps, correlation: float) -> Steps:
    days = _whole_days(steps)
    terms = _by_day(fixed_correlation.terms(steps.point, steps.quantiles), days)
    return _day_totals(steps, days, fixed_correlation.band(_by_day(steps.point, days), terms, correlation))


def _table(name: str, span: str, sums: Steps, levels: Sequence[float]) -> pd.DataFrame:
    hours = sums.site.step_seconds / 3600
    energy = {"forecast_kwh": sums.point * hours, "actual_kwh": sums.actual * hours}
    energy |= zip(map(quantile_column, levels), sums.quantiles.T * hours, strict=True)
    return pd.DataFrame(
        {"name": name, "span": span, "issued_at": stamps(sums.issued_at), "time": stamps(sums.time), **energy}
    )
