"""Fill the cache with what some plants need, in as few requests as serve them all, and read it back."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider
from pvray.weather.cache import RunCache
from pvray.weather.open_meteo import OpenMeteo
from pvray.weather.pacing import Pacer, Patience
from pvray.weather.provider import (
    AGE,
    DAY,
    HOUR,
    ROW,
    Attribution,
    Period,
    Position,
    Provider,
    Query,
    Unavailable,
    WeatherModel,
)

PROVIDERS: dict[str, type[Provider]] = {"open-meteo": OpenMeteo}

_MOST_POSITIONS = 100  # in one request, which keeps its address short
_KEPT_TOGETHER = 50  # answers, since the cache writes a whole quarter of a year each time
_MISSING_RUNS_AT_THE_START = 12
"""Going back in time, so many runs in a row without a value show that the archive has begun later."""


class Need(NamedTuple):
    """One weather model at one place, over a period."""

    entry: WeatherProvider
    model: WeatherModel
    position: Position
    period: Period

    def schedule(self) -> pd.DataFrame:
        """A later run overwrites the values of times to come, so a row counts only once it has been published."""
        rows = self.model.schedule(self.period)
        return rows[rows["issued_at"] <= self.known_by()]

    def known_by(self) -> float:
        return min(self.period.known_by, time.time())

    def cache(self) -> RunCache:
        return RunCache(self.model, self.position)


class _Call(NamedTuple):
    query: Query
    needs: list[Need]
    """Of one model, and each at a position of its own."""

    @property
    def weight(self) -> float:
        return self.query.weight * len(self.needs)


def needs_of(entries: Iterable[WeatherProvider], position: Position, period: Period, live: bool = False) -> list[Need]:
    """A `live` forecast needs the newest runs, whatever its models were trained on."""
    return [
        Need(entry, model, _rounded(position, model.spacing), period)
        for entry in entries
        for model in provider_of(entry).models(position, live)
    ]


def provider_of(entry: WeatherProvider) -> Provider:
    return PROVIDERS[entry.provider](entry)


def attributions_of(entries: Iterable[WeatherProvider]) -> list[Attribution]:
    return list(dict.fromkeys(credit for entry in entries for credit in provider_of(entry).attributions()))


def cached_runs(needs: Iterable[Need]) -> dict[str, pd.DataFrame]:
    """Return each model's hourly rows as far as they are in the cache, each with its age."""
    parts = defaultdict(list)
    for need in needs:
        rows = need.cache().read(need.schedule()).dropna(how="all", subset=list(need.model.variables))
        age = (rows["time"] - rows["issued_at"] + need.model.delay_seconds) / HOUR
        parts[need.model.name].append(rows[[*ROW, "issued_at", *need.model.variables]].assign(**{AGE: age}))
    joined = {name: pd.concat([rows for rows in own if len(rows)] or own[:1]) for name, own in parts.items()}
    return {name: rows.sort_values(ROW, ignore_index=True) for name, rows in joined.items()}


def fetch(
    needs: Sequence[Need],
    patience: Patience,
    advance: Callable[[float, str], None] = lambda done, note: None,
    warn: Callable[[str], None] = lambda text: None,
    failed: Callable[[Need, UserError], None] | None = None,
) -> None:
    """Fetch what the cache lacks.

    A failure is reported to `failed` for each need that it touches. Without that it raises, or only warns where the
    model's other rows can stand in.
    """
    for calls in _by_service(_calls(_joined(needs), patience)):
        entry, total = calls[0].needs[0].entry, sum(call.weight for call in calls)
        provider = provider_of(entry)
        if warning := provider.warning(total):
            warn(warning)
        pacer = Pacer(provider.service(), provider.limits(), patience, warn)
        answers, done = _Answers(), 0.0
        errors: dict[tuple[str, tuple[Position, ...]], UserError] = {}
        outage: UserError | None = None
        try:
            for count, call in enumerate(calls, 1):
                model = call.needs[0].model
                # What has failed once is not waited for again with each further request.
                key = (model.identity, tuple(need.position for need in call.needs))
                if not (error := outage or errors.get(key)):
                    try:
                        answers.ask(call, pacer)
                    except UserError as failure:
                        if failed is None and not model.is_extra:
                            raise
                        if failed is None:
                            warn(f"Older runs of {model.name} stand in for the newest. {failure}")
                        error = errors[key] = failure
                        outage = failure if isinstance(failure, Unavailable) and not failure.of_one_model else None
                if error and failed:
                    for need in call.needs:
                        failed(need, error)
                done += call.weight
                advance(done / total, f"weather, {count} of {len(calls)} requests")
        finally:
            answers.keep()


class _Answers:
    """Those that have yet to be written to the cache."""

    def __init__(self) -> None:
        self._needs: dict[tuple[str, Position], tuple[Need, pd.DataFrame]] = {}
        self._unkept: dict[tuple[str, Position], list[pd.DataFrame]] = defaultdict(list)
        self._empty_in_a_row: Counter[tuple[str, Position]] = Counter()
        self._count = 0

    def ask(self, call: _Call, pacer: Pacer) -> None:
        query, needs = call
        model, keys = needs[0].model, [_place(need) for need in needs]
        for key, need in zip(keys, needs, strict=True):
            if key not in self._needs:  # before the request, so that no row is published in between
                self._needs[key] = (need, need.schedule())
        if model.is_by_run and all(self._empty_in_a_row[key] >= _MISSING_RUNS_AT_THE_START for key in keys):
            answers = [model.nothing()] * len(needs)
        else:
            ask = partial(model.ask, query, [need.position for need in needs])
            answers = pacer.request(ask, call.weight, needs[0].period.known_by)
        for key, answer in zip(keys, answers, strict=True):
            schedule = self._needs[key][1]
            in_series = schedule["series"].between(query.series[0], query.series[-1])
            rows = schedule[in_series & schedule["time"].between(query.first, query.last)].join(answer, on=ROW)
            has_values = answer.notna().any(axis=None)
            self._empty_in_a_row[key] = 0 if has_values else self._empty_in_a_row[key] + 1
            self._unkept[key].append(rows)
        self._count += 1
        if not model.is_by_run or self._count % _KEPT_TOGETHER == 0:
            self.keep()

    def keep(self) -> None:
        while self._unkept:
            key, parts = self._unkept.popitem()
            need, rows = self._needs[key][0], pd.concat(parts)
            # A row without values is kept for a while, so as not to ask again, unless its run may merely be late.
            is_empty = rows[list(need.model.variables)].isna().all(axis=1)
            need.cache().add(rows[~(is_empty & (rows["issued_at"] > need.known_by() - DAY))], time.time())


def _place(need: Need) -> tuple[str, Position]:
    return need.model.identity, need.position


def _joined(needs: Sequence[Need]) -> list[Need]:
    """Leave one need for each model and position, over the periods of all."""
    places: dict[tuple[str, Position], Need] = {}
    for need in needs:
        firsts, *others = zip(need.period, places.get(_place(need), need).period, strict=True)
        places[_place(need)] = need._replace(period=Period(min(firsts), *map(max, others)))
    return list(places.values())


def _calls(needs: Sequence[Need], patience: Patience) -> Iterator[_Call]:
    """Yield the calls that cannot be done without first, and of each model the newest runs first."""
    alike: dict[tuple[str, Query], list[Need]] = defaultdict(list)
    extra_seconds = _extra_seconds(needs, patience)
    for need in sorted(needs, key=lambda need: need.model.is_extra):
        schedule = need.schedule()
        if need.model.is_extra:
            affordable = 0 if need.model.is_only_live else extra_seconds
            schedule = schedule[schedule["issued_at"] > need.known_by() - max(affordable, 2 * need.model.cycle_seconds)]
        if len(missing := need.cache().lacking(schedule, time.time())):
            for query in need.model.queries(missing):
                alike[need.model.identity, query].append(need)
    for (_, query), group in alike.items():
        size = min(max(int(provider_of(group[0].entry).most_weight // query.weight), 1), _MOST_POSITIONS)
        yield from (_Call(query, group[start : start + size]) for start in range(0, len(group), size))


def _extra_seconds(needs: Sequence[Need], patience: Patience) -> float:
    """Return how far back the runs are fetched that take a call each. Where calls are counted, positions share them."""
    runs_per_second = {}
    for need in (need for need in needs if need.model.is_extra):
        position = need.position if provider_of(need.entry).limits() else None
        runs_per_second[need.model.identity, position] = 1 / need.model.cycle_seconds
    return patience.extra_calls / sum(runs_per_second.values()) if runs_per_second else 0


def _by_service(calls: Iterable[_Call]) -> Iterable[list[_Call]]:
    services: dict[tuple[str, str | None], list[_Call]] = defaultdict(list)
    for call in calls:
        services[call.needs[0].entry.provider, call.needs[0].entry.url].append(call)
    return services.values()


def _rounded(position: Position, spacing: float) -> Position:
    latitude, longitude = (round(round(degrees / spacing) * spacing, 4) + 0.0 for degrees in position)
    return latitude, longitude
