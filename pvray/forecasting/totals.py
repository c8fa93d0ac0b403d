"""Energy by day and by group, in one form for the backtest and for forecasts."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.features.schedule import DAY
from pvray.features.timeline import stamps
from pvray.routing.error_correlation import Group, Sums, TotalsPlan
from pvray.site import Site
from pvray.values import zone


class Steps(NamedTuple):
    """A plant's forecasts in kW, a row per target, in order of issue time and time."""

    site: Site
    issued_at: Ints
    time: Ints
    point: Floats
    quantiles: Floats
    actual: Floats


def quantile_column(level: float) -> str:
    return f"q{level:g}"


def totals_table(plants: Iterable[Steps], plan: TotalsPlan, levels: Sequence[float]) -> pd.DataFrame:
    """Total each plant's whole days, and the steps and days of each group where all of its plants are there."""
    groups = [_GroupSum(name, group) for name, group in plan.groups.items()]
    tables = []
    for steps in plants:
        tables.append(_days(steps.site.id, steps, plan.across_steps, levels))
        for group in groups:
            group.add(steps)
    tables += [table for group in groups for table in group.tables(levels)]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


class _GroupSum:
    """Holds one running sum, however many plants there are. Their steps are matched by position in the forecast."""

    def __init__(self, name: str, group: Group) -> None:
        self._name, self._group, self._due = name, group, set(group.plants)
        self._first: Steps | None = None

    def add(self, steps: Steps) -> None:
        if steps.site.id not in self._due:
            return
        self._due.remove(steps.site.id)
        keys = steps.issued_at * 2**16 + np.arange(len(steps.time)) - np.searchsorted(steps.issued_at, steps.issued_at)
        sums = Sums.of(steps.point, steps.quantiles, steps.actual)
        if self._first is None:
            self._first, self._keys, self._time, self._sums = steps, keys, steps.time, sums
            return
        self._keys, held, new = np.intersect1d(self._keys, keys, assume_unique=True, return_indices=True)
        self._time = self._time[held]
        self._sums = Sums._make(total[held] + part[new] for total, part in zip(self._sums, sums, strict=True))

    def tables(self, levels: Sequence[float]) -> Iterator[pd.DataFrame]:
        if self._due or self._first is None:
            return
        site, sums = self._first.site, self._sums
        quantiles = sums.quantiles(self._group.across_plants)
        steps = Steps(site, self._keys // 2**16, self._time, sums.point, quantiles, sums.actual)
        yield _table(self._name, "step", steps, levels)
        yield _days(self._name, steps, self._group.across_steps, levels)


def whole_days(steps: Steps, correlation: float) -> Steps:
    """Sum each forecast over the local days that it covers whole. A row's `time` is its day's start."""
    site, middle = steps.site, steps.time + round(steps.site.seconds_to_middle)
    days = range(int(middle.min()) // DAY - 1, int(middle.max()) // DAY + 3) if len(middle) else ()
    midnights = np.array([_midnight(site.timezone, day) for day in days], np.int64)
    day = np.searchsorted(midnights, middle, side="right") - 1
    first, sums = Sums.of(steps.point, steps.quantiles, steps.actual).by(steps.issued_at * 2**20 + day)
    whole = sums.parts >= np.diff(midnights)[day[first]] // site.step_seconds
    first, sums = first[whole], sums.where(whole)
    return Steps(
        site, steps.issued_at[first], midnights[day[first]], sums.point, sums.quantiles(correlation), sums.actual
    )


@lru_cache(maxsize=4096)
def _midnight(timezone: str, day: int) -> int:
    return int((datetime(1970, 1, 1, tzinfo=zone(timezone)) + timedelta(day)).timestamp())


def _days(name: str, steps: Steps, correlation: float, levels: Sequence[float]) -> pd.DataFrame:
    return _table(name, "day", whole_days(steps, correlation), levels)


def _table(name: str, span: str, sums: Steps, levels: Sequence[float]) -> pd.DataFrame:
    hours = sums.site.step_seconds / 3600
    energy = {"forecast_kwh": sums.point * hours, "actual_kwh": sums.actual * hours}
    energy |= zip(map(quantile_column, levels), sums.quantiles.T * hours, strict=True)
    return pd.DataFrame(
        {"name": name, "span": span, "issued_at": stamps(sums.issued_at), "time": stamps(sums.time), **energy}
    )
