"""A client for `pvray serve` that takes and returns DataFrames."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from io import StringIO
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
import orjson
import pandas as pd
import pyarrow as pa

from pvray.errors import UserError

ARROW = "application/vnd.apache.arrow.stream"

_JSON = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NAIVE_UTC | orjson.OPT_UTC_Z
_TABLES, _TIMES = ("history", "weather"), ("time", "issued_at")
_PAUSES = (0.2, 1.0, 3.0, 6.0, 10.0)  # enough for a database to restart

Instant = str | datetime


class Client:
    """Tables have zone-aware times as their index or in a `time` column, and the experiment's column names.

    Every call is safe to repeat, so one that meets a busy or restarting server is tried again for 20 s. What the
    server refuses raises `UserError`, and any other failure an `httpx.HTTPError`.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        key: str | None = None,
        run: str | None = None,
        timeout: float = 60,
        arrow: bool = False,
    ) -> None:
        """`key` defaults to PVRAY_API_KEY, and `run` to the first that has the plant. `arrow` sends faster bodies."""
        key = key or os.environ.get("PVRAY_API_KEY", "").strip()
        headers = {"Content-Type": ARROW if arrow else "application/json"} | (
            {"Authorization": f"Bearer {key}"} if key else {}
        )
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout)
        self._run, self._arrow = {"run": run} if run else {}, arrow

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def plants(self) -> pd.DataFrame:
        return pd.DataFrame(self._call("/v1/plants"))

    def example(self, plant: str) -> dict[str, Any]:
        """Return arguments for `forecast` that work."""
        request = self._about(plant, "example")
        return request | {name: _frame(request[name]) for name in ("history", "weather") if name in request}

    def forecast(
        self,
        plant: str,
        issued_at: str | datetime,
        history: pd.DataFrame | None = None,
        weather: pd.DataFrame | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return kW on a UTC index, with `warnings`, `route`, `reason`, `version` and any `explanations` in `attrs`.

        `options` are the request's other fields, such as `quantiles`, `model`, `site` or `neighbours`.
        `trajectories=N` adds the columns `trajectory_0` and on.
        """
        request = {"plant": plant, "issued_at": issued_at, "history": history, "weather": weather, **options}
        return _forecast(self._call("/v1/forecast", self._body(request)))

    def forecast_fleet(self, requests: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        """Take the arguments of `forecast` for each plant, and return one table with a row per plant and time.

        `attrs` has the `warnings` and the `errors`, both by plant. A plant with an error has no rows.
        """
        answer = self._call("/v1/forecasts", {"requests": [self._body(request) for request in requests]})
        tables = [
            _forecast(forecast).reset_index().assign(plant=forecast["plant"], issued_at=forecast["issued_at"])
            for forecast in answer["forecasts"]
        ]
        first = ["plant", "issued_at", "time", "forecast_kw"]
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=first)
        table = table[[*first, *table.columns.drop(first)]].assign(issued_at=pd.to_datetime(table["issued_at"]))
        table.attrs = {
            "warnings": {one["plant"]: one["warnings"] for one in answer["forecasts"] if one["warnings"]},
            "errors": {error["plant"]: error["detail"] for error in answer["errors"]},
        }
        return table

    def observe(
        self, plant: str, history: pd.DataFrame | None = None, weather: pd.DataFrame | None = None
    ) -> list[str]:
        """Store measurements and weather forecasts, which are on disk when this returns. Say if any were set aside."""
        receipt = self._call("/v1/observations", self._body({"plant": plant, "history": history, "weather": weather}))
        return receipt.get("warnings", [])

    def observations(self, plant: str, start: Instant | None = None, end: Instant | None = None) -> pd.DataFrame:
        """Return the stored measurements, by default of the last ten days."""
        return _frame(self._about(plant, "observations", start=start, end=end))

    def latest(self, plant: str, issued_at: Instant | None = None, **options: Any) -> pd.DataFrame:
        """Return the forecast that stands, or the one that was issued at a time, as `forecast` returns one."""
        return _forecast(self._about(plant, "forecast", issued_at=issued_at, **options))

    def form(self, plant: str, format: str, **options: Any) -> Any:
        """Return the forecast that stands as `evcc`, `emhass`, `home-assistant` or `solcast` reads it."""
        return self._about(plant, "forecast", format=format, **options)

    def bid(self, name: str, *, group: bool = False, **market: Any) -> pd.DataFrame:
        """Return a plant's bid, or a group's. `market` may have `day`, `timezone`, `step` and `quantile`."""
        path = _path("groups" if group else "plants", name, "forecast")
        return pd.read_csv(StringIO(self._send("GET", path, params=self._query(format="bid", **market)).text))

    def scores(
        self, plant: str, start: Instant | None = None, end: Instant | None = None, *, group: bool = False
    ) -> pd.DataFrame:
        """Return the errors and coverage of a plant or a group, a row per model, by default of the last week.

        `attrs` has any drift under `warnings`, and with a `start` the MWh long and short under `period`.
        """
        path = _path("groups" if group else "plants", plant, "scores")
        answer = self._call(path, params=self._query(start=start, end=end))
        table = pd.DataFrame(answer.pop("scores"))
        table.attrs = answer
        return table

    def day(self, day: date | str | None = None, *, plant: str | None = None, group: str | None = None) -> pd.DataFrame:
        """Return a day's forecast beside its measurements in kW: of a plant, of a group, or else of the whole run."""
        answer = self._call("/v1/day", params=self._query(day=day, plant=plant, group=group))
        table = _frame({name: answer.pop(name) for name in ("time", "forecast_kw", "low_kw", "high_kw", "measured_kw")})
        table.attrs = answer
        return table

    def groups(self) -> dict[str, list[str]]:
        """Return each group's plants."""
        listed = self._call("/v1/groups")
        return {each["name"]: each["plants"] for each in listed if each["run"] == self._run.get("run", each["run"])}

    def group_forecast(self, group: str, issued_at: Instant | None = None, **options: Any) -> pd.DataFrame:
        """Return a group's kWh by step, with its `daily_energy`, `plants` and `warnings` in `attrs`.

        With `trajectories=N`, `attrs` also has those, as N lists of kW.
        """
        answer = self._call(_path("groups", group, "forecast"), params=self._query(issued_at=issued_at, **options))
        steps = answer.pop("steps")
        bands = {f"q{level}": values for level, values in steps.pop("quantiles").items()}
        table = _frame(steps | bands)
        table.attrs = answer
        return table

    def add_plant(self, plant: str, **keys: Any) -> list[str]:
        """Put a plant in service, and return its groups.

        `keys` are `groups`, and a plant's of the experiment file: at least `capacity_kw`, `latitude` and `longitude`.
        """
        return self._put(_path("plants", plant), keys)["groups"]

    def retire_plant(self, plant: str) -> None:
        self._send("DELETE", _path("plants", plant), params=self._run)

    def availability(self, plant: str) -> list[dict[str, Any]]:
        """Return the planned outages and deratings, each with `from`, `to` and `available_kw`."""
        return self._about(plant, "availability")

    def set_availability(self, plant: str, periods: Iterable[Mapping[str, Any]]) -> None:
        """Replace all of a plant's periods. They have the keys that `availability` returns."""
        self._put(
            _path("plants", plant, "availability"), [{k: _written(k, v) for k, v in each.items()} for each in periods]
        )

    def status(self, plant: str | None = None) -> dict[str, Any]:
        """Return whether all is `ok`, and the state and `problems` of the `runs` and `plants`."""
        return self._call("/v1/status", params=self._query(plant=plant))

    def metrics(self) -> str:
        """Return the status as Prometheus reads it."""
        return self._send("GET", "/metrics").text

    def is_up(self) -> bool:
        """Ask once whether the server answers."""
        try:
            return self._http.get("/healthz").is_success
        except httpx.HTTPError:
            return False

    def _body(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return self._run | {name: _written(name, value) for name, value in fields.items() if value is not None}

    def _query(self, **given: Any) -> dict[str, str]:
        return self._run | {name: str(_written(name, value)) for name, value in given.items() if value is not None}

    def _about(self, plant: str, what: str, **query: Any) -> Any:
        return self._call(_path("plants", plant, what), params=self._query(**query))

    def _put(self, path: str, body: object) -> Any:
        content = orjson.dumps(body, option=_JSON & ~orjson.OPT_NAIVE_UTC | orjson.OPT_NON_STR_KEYS)
        return self._send(
            "PUT", path, content=content, params=self._run, headers={"Content-Type": "application/json"}
        ).json()

    def _call(self, path: str, body: Mapping[str, Any] | None = None, params: Mapping[str, str] | None = None) -> Any:
        content = None
        if body is not None:
            content = arrow_body(body.get("requests", [body])) if self._arrow else orjson.dumps(body, option=_JSON)
        return orjson.loads(self._send("POST" if content else "GET", path, content=content, params=params).content)

    def _send(self, method: str, path: str, **parts: Any) -> httpx.Response:
        request = self._http.build_request(method, path, **parts)
        for pause in _PAUSES:
            with suppress(httpx.NetworkError, httpx.RemoteProtocolError):
                if not (response := self._http.send(request)).is_server_error:
                    break
            time.sleep(pause)
        else:
            response = self._http.send(request)
        if response.is_client_error and response.headers.get("content-type") == "application/json":
            raise UserError(response.json()["detail"])
        return response.raise_for_status()


def _path(kind: str, name: str, *rest: str) -> str:
    return "/".join(["/v1", kind, quote(name, safe=""), *rest])


def arrow_body(requests: Sequence[Mapping[str, Any]]) -> bytes:
    """Write requests whose tables map names to arrays, with times as datetime64 in UTC."""
    others = ({name: value for name, value in request.items() if name not in _TABLES} for request in requests)
    columns = {"request": pa.array([orjson.dumps(fields, option=_JSON) for fields in others], pa.string())}
    for name in _TABLES:
        tables = [(table := request.get(name)) and _narrowed(table) for request in requests]
        kinds = {
            column: pa.list_(pa.timestamp("s", "UTC") if column in _TIMES else pa.float32())
            for column in ("time", *(column for table in tables for column in table or ()))
        }
        columns[name] = pa.array(tables, pa.struct(kinds))
    batch = pa.record_batch(columns)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
        writer.write(batch)
    return sink.getvalue().to_pybytes()


def _narrowed(table: Mapping[str, Any]) -> dict[str, Any]:
    """The server holds numbers as float32, so it is sent no more than that."""
    with np.errstate(over="ignore"):
        return {name: values if name in _TIMES else np.asarray(values, np.float32) for name, values in table.items()}


def _written(name: str, value: Any) -> Any:
    if isinstance(value, datetime):
        return value.isoformat()
    if name == "neighbours" and isinstance(value, Mapping):
        return {plant: _written(f"{name}.{plant}", history) for plant, history in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    table = value if "time" in value else value.rename_axis("time").reset_index()
    columns = {}
    for column, values in table.items():
        if column in _TIMES:
            if not isinstance(values.dtype, pd.DatetimeTZDtype) or values.hasnans:
                raise UserError(f"{name}.{column}: these must be zone-aware times. Use tz_localize.")
            columns[column] = values.dt.tz_convert(None).to_numpy("datetime64[s]")
        elif pd.api.types.is_numeric_dtype(values) or values.isna().all():
            columns[str(column)] = np.ascontiguousarray(values.to_numpy(float, na_value=np.nan))
        else:
            raise UserError(f"{name}.{column}: this column must hold numbers. Convert it, or drop it.")
    return columns


def _frame(columns: Mapping[str, list[Any]]) -> pd.DataFrame:
    time = pd.to_datetime(columns["time"], utc=True).rename("time")
    return pd.DataFrame({name: values for name, values in columns.items() if name != "time"}, time, dtype=float)


def _forecast(answer: dict[str, Any]) -> pd.DataFrame:
    answer = dict(answer)
    columns = {name: answer.pop(name) for name in ("time", "forecast_kw")}
    columns |= {f"q{level}": values for level, values in answer.pop("quantiles").items()}
    columns |= {f"scenario_{name}": values for name, values in answer.pop("scenarios", {}).items()}
    columns |= {f"trajectory_{number}": kw for number, kw in enumerate(answer.pop("trajectories", ()))}
    table = _frame(columns)
    table.attrs = answer
    return table
