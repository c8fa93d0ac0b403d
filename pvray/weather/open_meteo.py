"""Open-Meteo's Previous Runs and Single Runs APIs, https://open-meteo.com/en/docs/previous-runs-api.

Its answers never name their run, so each value's issue time follows from the model's schedule and its delay.
"""

import os
import re
import time
from abc import abstractmethod
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import httpx
import numpy as np
import orjson
import pandas as pd

from pvray.errors import UserError, suggest
from pvray.experiment.source import WeatherProvider
from pvray.weather.download import get
from pvray.weather.provider import (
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

URL_VARIABLE, KEY_VARIABLE = "PVRAY_OPEN_METEO_URL", "PVRAY_OPEN_METEO_KEY"

_VARIABLES = {
    "ghi": "shortwave_radiation",
    "dhi": "diffuse_radiation",
    "temp_air": "temperature_2m",
    "relative_humidity": "relative_humidity_2m",
    "cloud_cover": "cloud_cover",
    "wind_speed": "wind_speed_10m",
    "wind_direction": "wind_direction_10m",
    "pressure": "surface_pressure",
    "snowfall": "snowfall",
}
_FREE_LIMITS = {60: 600.0, HOUR: 5000.0, DAY: 10_000.0}
_MOST_DAYS = 182  # in one request, so that a broken one costs little
_WAYS_OUT = f"Set {KEY_VARIABLE} to a commercial key, or {URL_VARIABLE} to a server of your own."


class _Facts(NamedTuple):
    step_hours: int
    runs_per_day: int
    horizon_days: int
    delay_hours: int
    """From a run's start until it can be fetched: the download schedule, with a margin."""
    spacing: float = 0.05
    archived_per_day: int | None = None
    """Where not every run goes into Previous Runs."""


_MODELS = {
    "ecmwf_ifs": _Facts(1, 4, 15, 8),
    "ecmwf_ifs025": _Facts(3, 4, 15, 9),
    "icon_global": _Facts(1, 4, 7, 5),
    "gfs_global": _Facts(1, 4, 16, 8),
    "icon_eu": _Facts(1, 8, 5, 4, archived_per_day=4),
    "icon_d2": _Facts(1, 8, 2, 2, spacing=0.02),
}
_UNLISTED = _Facts(6, 24, 8, 0)
"""For a model whose delay the user gives: as late, and as coarse, as its runs could be."""


_MOST_SINGLE_RUNS_PER_DAY = 8
_REGIONAL, _REGION = "icon_d2", ((43.2, 58.0), (-3.9, 20.3))
_CREDIT = Attribution(
    "Weather data by Open-Meteo.com, interpolated and combined by pvray",
    "https://open-meteo.com/",
    "CC BY 4.0",
    "https://creativecommons.org/licenses/by/4.0/",
)
_UKMO_CREDIT = Attribution(
    "UK Met Office data by Open-Meteo.com, interpolated and combined by pvray",
    "https://open-meteo.com/",
    "CC BY-SA 4.0",
    "https://creativecommons.org/licenses/by-sa/4.0/",
)


class OpenMeteo(Provider):
    most_weight = 500

    def models(self, position: Position, live: bool) -> list[WeatherModel]:
        names, api = self._names(position), self.entry.api
        if api == "single_runs":
            return [_SingleRuns(name, self.entry) for name in names]
        fresher = [_SingleRuns(name, self.entry) for name in names if live or api == "freshest"]
        return [*(_PreviousRuns(name, self.entry) for name in names), *fresher]

    def attributions(self) -> list[Attribution]:
        return [_CREDIT, _UKMO_CREDIT] if any(name.startswith("ukmo") for name in self.entry.models) else [_CREDIT]

    def service(self) -> str:
        return _own_server(self.entry) or "open-meteo"

    def advice(self, position: Position, lead_seconds: int) -> list[str]:
        names = self._names(position)
        reaches = {name: _reach_hours(_MODELS[name], self.entry.api) for name in names if name in _MODELS}
        said = [
            f"The weather model {name} is sure to reach only {reach} hours ahead, and this task reads "
            f"{lead_seconds // HOUR}. Beyond that it drops out. Name a model that reaches further too."
            for name, reach in reaches.items()
            if reach * HOUR < lead_seconds
        ]
        covers = all(low < degrees < high for degrees, (low, high) in zip(position, _REGION, strict=True))
        if (
            covers
            and _REGIONAL not in names
            and _reach_hours(_MODELS[_REGIONAL], self.entry.api) * HOUR >= lead_seconds
        ):
            said.append(
                f"The regional weather model {_REGIONAL}, of 2 km, covers this position and horizon. To use it, set "
                f"models: [{', '.join((*names, _REGIONAL))}] under source.weather."
            )
        return said

    def why_empty(self) -> str:
        if _own_server(self.entry):
            return (
                "A server of your own has earlier runs only of the models that it downloads itself, and none of those "
                "that it syncs from Open-Meteo's bucket. Check how it gets them."
            )
        return "The service may have an incident, or its archive may begin later. Check the dates, and try again."

    def _names(self, position: Position) -> tuple[str, ...]:
        in_europe = 30 < position[0] < 70 and -23 < position[1] < 45
        return self.entry.models or ("ecmwf_ifs025", "icon_eu" if in_europe else "icon_global", "gfs_global")

    def limits(self) -> dict[int, float]:
        return {} if _own_server(self.entry) or _key() else _FREE_LIMITS

    def warning(self, weight: float) -> str | None:
        if weight <= _FREE_LIMITS[DAY] or _key():
            return None
        problem = f"This weather counts as {weight:,.0f} calls, and Open-Meteo's free daily limit is 10,000."
        if _own_server(self.entry):
            return f"{problem} If your server passes requests on to the free hosts, run again each day: it resumes."
        return f"{problem} Run again each day, since the fetch resumes, or name fewer models. Or: {_WAYS_OUT}"


class _OpenMeteoModel(WeatherModel):
    host: str
    variables = tuple(_VARIABLES)

    def __init__(self, name: str, entry: WeatherProvider) -> None:
        delay = entry.delay.get(name) if isinstance(entry.delay, dict) else entry.delay
        if name not in _MODELS and delay is None:
            raise UserError(
                f"source.weather: pvray does not know the weather model {name}. {suggest(name, _MODELS)} For another "
                f"of Open-Meteo's, say how long after its start a run is published, like delay: {{{name}: 8h}}."
            )
        self.name, self._facts = name, _MODELS.get(name, _UNLISTED)
        self.delay_seconds = round((delay or timedelta(hours=self._facts.delay_hours)).total_seconds())
        self.cycle_seconds, self.spacing = DAY // self._runs_per_day(), self._facts.spacing
        self._server = _own_server(entry)
        self.identity = f"open-meteo {self._server} {self.host} {name} {self.delay_seconds} {self.variables}"

    @abstractmethod
    def _runs_per_day(self) -> int: ...

    def _get(self, positions: Sequence[Position], timeout: float, **query: object) -> list[dict[str, Any]] | None:
        """Return each position's hourly columns, or None where the archive has nothing for the query."""
        base = self._server or f"https://{'customer-' if _key() else ''}{self.host}.open-meteo.com"
        latitudes, longitudes = (",".join(f"{value:g}" for value in axis) for axis in zip(*positions, strict=True))
        query |= {"latitude": latitudes, "longitude": longitudes, "models": self.name}
        query |= {"timezone": "GMT", "timeformat": "unixtime", "wind_speed_unit": "ms"}
        try:
            service = f"Open-Meteo at {httpx.URL(base).host}"
            headers = {"X-Api-Key": key} if (key := _key()) else {}
            parameters = {name: str(value) for name, value in query.items()}
            response = get(f"{base}/v1/forecast", parameters, headers, timeout)
        except (httpx.InvalidURL, httpx.UnsupportedProtocol):
            raise UserError(f"{URL_VARIABLE} is not an address. Write it like http://localhost:8080.") from None
        except httpx.HTTPError as error:
            fix = "Check the network and the address, and run again."
            hung = isinstance(error, httpx.TimeoutException)
            raise Unavailable(f"{service} cannot be reached ({type(error).__name__}).", fix, hung=hung) from None
        if re.search(r"modelRunUnavailable|run is not available|run not available", response.text[-500:], re.I):
            return None
        if response.status_code != 200:
            raise self._refusal(service, response, positions)
        if uncovered := [at for at, text in enumerate(_latitudes(response)) if text == "nan"]:
            raise self._uncovered([positions[at] for at in uncovered if at < len(positions)])
        return _hourly(service, response.content, len(positions), str(query["hourly"]).split(","))

    def _refusal(self, service: str, response: httpx.Response, positions: Sequence[Position]) -> UserError:
        status, reason = response.status_code, _reason(response)
        said = f"{service} answered {status}: {reason.rstrip('.')}."
        if status == 429:
            periods = (("minute", 60), ("hour", HOUR), ("daily|day|month", DAY))
            period = next((seconds for word, seconds in periods if re.search(word, reason, re.I)), 0)
            fix = f"Run again later: the fetch resumes. {_WAYS_OUT}"
            return Unavailable(said, fix, period and period - time.time() % period + 1)
        if status >= 500:
            fix = "The service is down or overloaded. Run again later: the fetch resumes."
            return Unavailable(said, fix, of_one_model=True)
        if status in (401, 403) or re.search(r"api ?key", reason, re.I):
            return UserError(f"{said} Check {KEY_VARIABLE}. Previous Runs and Single Runs need the Professional plan.")
        if re.search(r"no data is available for this location", reason, re.I):
            return self._uncovered(positions)
        if allowed := re.search(r"out of allowed range from (\d{4}-\d\d-\d\d)", reason):
            return _BeforeArchive(said, int(pd.Timestamp(allowed[1]).timestamp()))
        return UserError(f"{said} Check the model {self.name}, the position and the address under source.weather.")

    def _uncovered(self, positions: Sequence[Position]) -> UserError:
        places = " or ".join(f"{latitude:g},{longitude:g}" for latitude, longitude in positions[:5])
        return UserError(
            f"The weather model {self.name} does not cover {places}. Check the position, or choose a global model "
            "such as icon_global under source.weather."
        )

    def _table(self, hourly: dict[str, Any], series: int, suffix: str = "") -> pd.DataFrame:
        values = {name: np.array(hourly[key + suffix], np.float32) for name, key in _VARIABLES.items()}
        return pd.DataFrame({"series": series, "time": hourly["time"], **values}).set_index(ROW)

    def _nothing(self, positions: Sequence[Position]) -> list[pd.DataFrame]:
        return [self.nothing()] * len(positions)


class _PreviousRuns(_OpenMeteoModel):
    """Series N has, for each time, the value from the newest run that had started N days before it."""

    host = "previous-runs-api"

    def _runs_per_day(self) -> int:
        return self._facts.archived_per_day or self._facts.runs_per_day

    def schedule(self, period: Period) -> pd.DataFrame:
        # The service interpolates a coarser model from up to two of its steps ahead, perhaps those of a later run.
        ahead = 2 * self._facts.step_hours * HOUR if self._facts.step_hours > 1 else 0
        # A day more than the lead needs is what is left to forecast with while the service is down.
        days = min(-(-(period.lead_seconds + ahead + self.delay_seconds) // DAY) + 1, self._facts.horizon_days - 1, 7)
        day, times = np.meshgrid(np.arange(1, days + 1), _hours(period.first, period.last), indexing="ij")
        issued_at = (times + ahead - day * DAY) // self.cycle_seconds * self.cycle_seconds + self.delay_seconds
        return pd.DataFrame({"series": day.ravel(), "time": times.ravel(), "issued_at": issued_at.ravel()})

    def queries(self, rows: pd.DataFrame) -> list[Query]:
        days, series, queries = np.unique(rows["time"] // DAY), int(rows["series"].max()), []
        for stretch in np.split(days, np.flatnonzero(np.diff(days) > 14) + 1):
            for first in range(stretch[0], stretch[-1] + 1, _MOST_DAYS):
                count = int(min(_MOST_DAYS, stretch[-1] + 1 - first))
                weight = _weight(len(_VARIABLES) * series, count)
                queries.append(Query(first * DAY, (first + count) * DAY - HOUR, range(1, series + 1), weight))
        return queries

    def ask(self, query: Query, positions: Sequence[Position], timeout: float) -> list[pd.DataFrame]:
        suffixes = {day: f"_previous_day{day}" for day in query.series}
        keys = ",".join(key + suffix for suffix in suffixes.values() for key in _VARIABLES.values())
        start, end = (np.datetime64(seconds // DAY, "D") for seconds in (query.first, query.last))
        try:
            answers = self._get(positions, timeout, hourly=keys, start_date=start, end_date=end)
        except _BeforeArchive as refusal:
            if refusal.start <= query.first:
                raise
            later = query._replace(first=refusal.start)
            return self.ask(later, positions, timeout) if later.first <= later.last else self._nothing(positions)
        if answers is None:
            return self._nothing(positions)
        return [pd.concat([self._table(hourly, *each) for each in suffixes.items()]) for hourly in answers]


class _SingleRuns(_OpenMeteoModel):
    """A series is a run, and is named by its start."""

    host = "single-runs-api"
    is_by_run = True

    def __init__(self, name: str, entry: WeatherProvider) -> None:
        super().__init__(name, entry)
        self.is_extra, self.is_only_live = entry.api != "single_runs", entry.api == "previous_runs"

    def _runs_per_day(self) -> int:
        return min(self._facts.runs_per_day, _MOST_SINGLE_RUNS_PER_DAY)

    def schedule(self, period: Period) -> pd.DataFrame:
        # Each run reaches a day further than it must, to stand in for later ones that are missing.
        ahead = min(self.delay_seconds + period.lead_seconds + DAY, self._facts.horizon_days * DAY)
        first = (period.first - self.delay_seconds - self.cycle_seconds) // self.cycle_seconds * self.cycle_seconds
        runs = np.arange(first, period.known_by - self.delay_seconds + 1, self.cycle_seconds)
        run, lead = np.meshgrid(runs, _hours(max(self.delay_seconds - HOUR, HOUR), ahead), indexing="ij")
        return pd.DataFrame(
            {"series": run.ravel(), "time": (run + lead).ravel(), "issued_at": run.ravel() + self.delay_seconds}
        )

    def queries(self, rows: pd.DataFrame) -> list[Query]:
        ends = rows.groupby("series")["time"].max()[::-1].items()
        return [Query(run, end, range(run, run + 1), _weight(len(_VARIABLES), (end - run) / DAY)) for run, end in ends]

    def ask(self, query: Query, positions: Sequence[Position], timeout: float) -> list[pd.DataFrame]:
        run, hours = np.datetime64(query.first // 60, "m"), (query.last - query.first) // HOUR + 1
        answers = self._get(positions, timeout, hourly=",".join(_VARIABLES.values()), run=run, forecast_hours=hours)
        return self._nothing(positions) if answers is None else [self._table(hourly, query.first) for hourly in answers]


class _BeforeArchive(UserError):
    def __init__(self, message: str, start: int) -> None:
        super().__init__(f"{message} Check the dates of the plant's data.")
        self.start = start


def _reach_hours(facts: _Facts, api: str) -> int:
    """Return how far ahead of any issue time there is a published value, also for the history that training reads."""
    days = facts.horizon_days if api == "single_runs" else min(facts.horizon_days - 1, 7)
    cycle_hours = 24 // facts.runs_per_day if api == "single_runs" else 0
    return 24 * days - facts.delay_hours - cycle_hours


def _hours(first: int, last: int) -> Any:
    return np.arange(first // HOUR, -(-last // HOUR) + 1) * HOUR


def _weight(variables: int, days: float) -> float:
    return max(1, variables / 10 * max(1, days / 14))


def _latitudes(response: httpx.Response) -> list[str]:
    return re.findall(r'"latitude":\s*(nan|.)', response.text)


def _hourly(service: str, content: bytes, count: int, keys: list[str]) -> list[dict[str, Any]]:
    """The service streams its answer, so one that fails halfway still has the status 200."""
    try:
        parsed = orjson.loads(content)
        answers = [answer["hourly"] for answer in (parsed if isinstance(parsed, list) else [parsed])]
        for hourly in answers:
            hourly["time"] = np.array(hourly["time"], np.int64)
            hourly |= {
                key: np.array(hourly.get(key, np.nan), np.float32) + np.zeros(len(hourly["time"])) for key in keys
            }
        if len(answers) == count:
            return answers
    except (ValueError, KeyError, TypeError):
        pass
    problem = f"{service} sent an answer that is cut short or is not its own."
    raise Unavailable(problem, "Check the address, or run again.", of_one_model=True)


def _reason(response: httpx.Response) -> str:
    try:
        reason = str(response.json()["reason"])
    except (ValueError, KeyError, TypeError):
        reason = response.reason_phrase
    return " ".join((reason.replace(key, "***") if (key := _key()) else reason).split())[:300]


def _own_server(entry: WeatherProvider) -> str | None:
    return (entry.url or os.environ.get(URL_VARIABLE, "")).rstrip("/").removesuffix("/v1/forecast") or None


def _key() -> str | None:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"{KEY_VARIABLE} holds characters that no key has. Copy the key again.")
    return key or None
