"""Fill the cache with what some plants need, in as few requests as serve them all, and read it back."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from pvray.errors import UserError
from pvray.experiment.source import WeatherProvider
from pvray.weather.cache import RunCache
from pvray.weather.open_meteo import OpenMeteo
from pvray.weather.pacing import Pacer, Patience
from pvray.weather.provider import DAY, ROW, Attribution, Period, Position, Provider, Query, Unavailable, WeatherModel

PROVIDERS: dict[str, type[Provider]] = {"open-meteo": OpenMeteo}

_MOST_POSITIONS = 100  # in one request, which keeps its address short


class Need(NamedTuple):
    """One weather model at one place, over a period."""

    entry: WeatherProvider
    model: WeatherModel
    position: Position
    period: Period

    def schedule(self) -> pd.DataFrame:
        """A later run overwrites the values of times to come, so a row counts only once it has been published."""
        rows = self.model.schedule(self.period)
        return rows[rows["issued_at"] <= min(self.period.known_by, time.time())]

    def cache(self) -> RunCache:
        return RunCache(self.model, self.position)


class _Call(NamedTuple):
    query: Query
    needs: list[Need]
    """Of one model, and each at a position of its own."""

    @property
    def weight(self) -> float:
        return self.query.weight * len(self.needs)


def needs_of(entries: Iterable[WeatherProvider], position: Position, period: Period) -> list[Need]:
    return [
        Need(entry, model, _rounded(position, model.spacing), period)
        for entry in entries
        for model in _provider(entry).models(position)
    ]


def attributions_of(entries: Iterable[WeatherProvider]) -> list[Attribution]:
    return list(dict.fromkeys(PROVIDERS[entry.provider].attribution for entry in entries))


def cached_runs(needs: Iterable[Need]) -> dict[str, pd.DataFrame]:
    """Return each model's hourly rows as far as they are in the cache."""
    runs = {}
    for need in needs:
        rows = need.cache().read(need.schedule()).dropna(how="all", subset=list(need.model.variables))
        runs[need.model.name] = rows.sort_values(ROW, ignore_index=True)
    return runs


def fetch(
    needs: Sequence[Need],
    patience: Patience,
    advance: Callable[[float, str], None] = lambda done, note: None,
    warn: Callable[[str], None] = lambda text: None,
    failed: Callable[[Need, UserError], None] | None = None,
) -> None:
    """Fetch what the cache lacks. A failure raises, or with `failed` is reported for each need that it touches."""
    for requests in _by_service(_requests(needs)):
        provider, total = _provider(requests[0].needs[0].entry), sum(request.weight for request in requests)
        if warning := provider.warning(total):
            warn(warning)
        pacer, done, outage = Pacer(provider.limits(), patience, warn), 0.0, None
        for count, request in enumerate(requests, 1):
            try:
                if outage:
                    raise outage
                _ask(request, pacer)
            except UserError as error:
                if failed is None:
                    raise
                # A service that is down is not waited for once per request.
                outage = error if isinstance(error, Unavailable) and not error.of_one_model else None
                for need in request.needs:
                    failed(need, error)
            done += request.weight
            advance(done / total, f"weather, {count} of {len(requests)} requests")


def _requests(needs: Sequence[Need]) -> Iterator[_Call]:
    places: dict[tuple[str, Position], Need] = {}
    for need in needs:
        key = (need.model.identity, need.position)
        firsts, *others = zip(need.period, places.get(key, need).period, strict=True)
        places[key] = need._replace(period=Period(min(firsts), *map(max, others)))
    alike: dict[tuple[str, Query], list[Need]] = defaultdict(list)
    for need in places.values():
        schedule = need.schedule()
        kept = need.cache().read(schedule)
        if len(kept) < len(schedule):
            missing = pd.concat([schedule, kept[schedule.columns]]).drop_duplicates(ROW, keep=False)
            for query in need.model.queries(missing):
                alike[need.model.identity, query].append(need)
    for (_, query), group in alike.items():
        size = min(max(int(_provider(group[0].entry).most_weight // query.weight), 1), _MOST_POSITIONS)
        yield from (_Call(query, group[start : start + size]) for start in range(0, len(group), size))


def _by_service(requests: Iterable[_Call]) -> Iterable[list[_Call]]:
    services: dict[tuple[str, str | None], list[_Call]] = defaultdict(list)
    for request in requests:
        services[request.needs[0].entry.provider, request.needs[0].entry.url].append(request)
    return services.values()


def _ask(request: _Call, pacer: Pacer) -> None:
    query, needs = request
    schedules = [need.schedule() for need in needs]  # before the request, so that no row is published in between
    answers = pacer.request(partial(needs[0].model.ask, query, [need.position for need in needs]), request.weight)
    for need, schedule, answer in zip(needs, schedules, answers, strict=True):
        asked = schedule[schedule["time"].between(query.first, query.last) & schedule["series"].isin(query.series)]
        rows = asked.join(answer, on=ROW)
        # A row without values is kept, so as not to ask again, unless its run may merely be late.
        late = rows[answer.columns].isna().all(axis=1) & (rows["issued_at"] > time.time() - DAY)
        need.cache().add(rows[~late])


def _provider(entry: WeatherProvider) -> Provider:
    return PROVIDERS[entry.provider](entry)


def _rounded(position: Position, spacing: float) -> Position:
    latitude, longitude = (round(round(degrees / spacing) * spacing, 4) + 0.0 for degrees in position)
    return latitude, longitude
