"""The HTTP API."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute

from pvray.errors import NotFound, UserError
from pvray.forecasting.forms import Form, render
from pvray.forecasting.forms.bid import MarketDay
from pvray.serving.http.guard import ARROW, JSON, media_type
from pvray.serving.http.intake import is_quick, observe, served_request, with_provided_weather
from pvray.serving.messages.answers import as_csv, fleet_json, table_json
from pvray.serving.messages.arrow_bodies import read_requests
from pvray.serving.messages.requests import time_of
from pvray.serving.messages.schemas import (
    Failure,
    FleetAnswer,
    FleetRequest,
    ForecastAnswer,
    ForecastRequest,
    GroupAnswer,
    GroupInfo,
    LiveScores,
    Observations,
    PlantInfo,
    Problem,
    Receipt,
    TimeColumns,
)
from pvray.serving.messages.status_schemas import Status
from pvray.serving.runs import ServedRuns, Snapshot
from pvray.serving.service import intake, profiles, scores
from pvray.serving.service.groups import group_forecast
from pvray.serving.service.rehearsal import example
from pvray.serving.service.service import Answered, ServedRequest

CSV = "text/csv"
FAILED = "The forecast failed for a reason that the server's log gives."

FormatQuery = Annotated[Literal["json", "csv"] | None, Query(description="By default as the Accept header asks.")]
AnyFormatQuery = Annotated[Literal["json", "csv", Form] | None, Query(description="docs/consumers.md has the forms.")]
RunQuery = Annotated[str | None, Query(description="By default the first run that has the plant.")]
Moment = Annotated[str | None, Query(max_length=40, description="A time with a zone.")]

_REFUSALS = {
    401: "The API key is missing or wrong.",
    403: "The API key is missing or wrong.",
    404: "There is no such plant, run or forecast.",
    413: "The body is too large.",
    415: "The body is not declared as JSON or Arrow.",
    422: "The request is malformed; `detail` begins with the field.",
    503: "Too many requests are waiting, or the store is unavailable. Try again.",
}
_OR_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {CSV: {}}}}


class _OrjsonRequest(Request):
    async def json(self) -> Any:
        return orjson.loads(await self.body())


class _ArrowRequest(Request):
    """Passes for a JSON request, so that FastAPI checks both kinds against the same schema."""

    def __init__(self, request: Request) -> None:
        headers = [(name, JSON.encode() if name == b"content-type" else value) for name, value in request.headers.raw]
        super().__init__({**request.scope, "headers": headers}, request.receive)

    async def json(self) -> Any:
        try:
            requests = read_requests(await self.body())
        except UserError as error:
            raise HTTPException(422, str(error)) from None
        if self.scope["path"].endswith("/forecasts"):
            return {"requests": requests}
        if len(requests) > 1:
            raise HTTPException(422, "body: this route takes one row. Send a fleet to /v1/forecasts.")
        return requests[0]


class _Route(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Any]:
        handle = super().get_route_handler()

        async def reading_the_body(request: Request) -> Response:
            if media_type(request.headers) == ARROW:
                return await handle(_ArrowRequest(request))
            return await handle(_OrjsonRequest(request.scope, request.receive))

        return reading_the_body


def _market_day(
    day: Annotated[str | None, Query(description="For a bid: the market day, by default tomorrow.")] = None,
    timezone: Annotated[str | None, Query(max_length=64, description="For a bid: by default the plant's.")] = None,
    step: Annotated[str | None, Query(description="For a bid: by default 15min.")] = None,
    quantile: Annotated[float | None, Query(description="For a bid: by default the point forecast.")] = None,
) -> MarketDay:
    return MarketDay.of(day=day, timezone=timezone, step=step, quantile=quantile)


Market = Annotated[MarketDay, Depends(_market_day)]


def refusals(*codes: int) -> dict[int | str, Any]:
    return {code: {"model": Problem, "description": _REFUSALS[code]} for code in codes}


def api(runs: ServedRuns) -> APIRouter:
    router = APIRouter(prefix="/v1", route_class=_Route, responses=refusals(401, 404, 413, 415, 422, 503))

    @router.post("/forecast", response_model=ForecastAnswer, responses=_OR_CSV)
    async def forecast(body: ForecastRequest, http: Request, format: FormatQuery = None) -> Response:
        """Forecast one plant. With less data than it needs it still answers, and `warnings` says what was lacking."""
        snapshot = runs.present()
        if is_quick(snapshot, body):
            requests = [served_request(snapshot, body)]
        else:
            requests = await run_in_threadpool(lambda: with_provided_weather([served_request(snapshot, body)]))
        (answer,) = await runs.batcher.answer(requests)
        if isinstance(answer, Exception):
            return JSONResponse({"detail": FAILED}, 500)
        return Response(as_csv([answer.json]), media_type=CSV) if _wants_csv(http, format) else _json(answer.json)

    @router.post("/forecasts", response_model=FleetAnswer, responses=_OR_CSV)
    async def forecast_a_fleet(body: FleetRequest, http: Request, format: FormatQuery = None) -> Response:
        """Forecast many plants. A request that cannot be answered goes to `errors` and holds up no other."""
        requests, failures = await run_in_threadpool(_served_requests, runs.present(), body)
        answers = dict(zip(requests, await runs.batcher.answer(list(requests.values())), strict=True))
        forecasts = [answer.json for answer in answers.values() if isinstance(answer, Answered)]
        failures += (
            Failure(index=index, plant=body.requests[index].plant, detail=FAILED)
            for index, answer in answers.items()
            if isinstance(answer, Exception)
        )
        if _wants_csv(http, format):
            return Response(await run_in_threadpool(as_csv, forecasts, failures), media_type=CSV)
        return _json(fleet_json(forecasts, failures))

    @router.post("/observations")
    def store_observations(body: Observations) -> Receipt:
        """Store measurements, and the weather forecasts of the past. Posting the same data again changes nothing."""
        return observe(runs.present(), body)

    @router.get("/status")
    def status(plant: str | None = None, run: RunQuery = None) -> Status:
        """For each plant, the age of its last measurement, weather run and forecast, and what is wrong."""
        return runs.status(plant, run)

    @router.get("/plants")
    def list_plants() -> list[PlantInfo]:
        """List each run's plants, with the columns that they take."""
        return runs.present().plants()

    @router.get("/plants/{plant:path}/example", response_model=ForecastRequest)
    def example_request(plant: str, run: RunQuery = None) -> Response:
        """A request from the test period. Posted to `/v1/forecast`, it gives the backtest's numbers."""
        snapshot = runs.present()
        service, bundle = snapshot.having(plant, run)[0]
        if (body := example(bundle, plant)) is None:
            raise NotFound(f"plant: {plant} had too little data for an example.")
        is_default = service is snapshot.having(plant, None)[0][0]
        return _json(body if is_default else orjson.dumps({"run": service.name} | orjson.loads(body)))

    @router.get("/plants/{plant:path}/forecast", response_model=ForecastAnswer, responses=_OR_CSV)
    def issued_forecast(
        plant: str,
        http: Request,
        market: Market,
        run: RunQuery = None,
        issued_at: Moment = None,
        format: AnyFormatQuery = None,
    ) -> Response:
        """A forecast as it was issued, by default the one with the latest issue time, or in a consumer's form."""
        (service, bundle), time = runs.present().having(plant, run)[0], _moment("issued_at", issued_at)
        if format is None or format == "json" or format == "csv":
            if entry := service.issued.at(plant, time):
                return (
                    Response(as_csv([entry.json()]), media_type=CSV)
                    if _wants_csv(http, format)
                    else _json(entry.json())
                )
        elif found := profiles.current(service, bundle, bundle.manifest.plants[plant].site, time):
            return Response(render(format, *found, market), media_type=CSV if format == "bid" else JSON)
        elif format == "evcc" and time is None:  # evcc gives a tariff up for good if its first call fails
            return _json(b"[]")
        raise NotFound(f"issued_at: no forecast for {plant} is on record{f' at {issued_at}' if issued_at else ''}.")

    @router.get("/plants/{plant:path}/observations", response_model=TimeColumns)
    def stored_observations(plant: str, run: RunQuery = None, start: Moment = None, end: Moment = None) -> Response:
        """The stored measurements, by default of the ten days up to the newest."""
        service, bundle = runs.present().having(plant, run)[0]
        span = _moment("start", start), _moment("end", end)
        return _json(table_json(intake.observed(service.database, bundle.manifest, plant, *span)))

    @router.get("/plants/{plant:path}/scores")
    def live_scores(plant: str, run: RunQuery = None) -> LiveScores:
        """How the bundle in service has done over its last week of forecasts that have measurements."""
        service, bundle = runs.present().having(plant, run)[0]
        return scores.last_week(service.database, service.name, bundle, plant)

    @router.get("/groups")
    def list_groups() -> list[GroupInfo]:
        """List each run's groups of plants."""
        return runs.present().groups()

    @router.get("/groups/{group:path}/forecast")
    def forecast_of_a_group(group: str, run: RunQuery = None, issued_at: Moment = None) -> GroupAnswer:
        """A group's energy by step and by day, from its plants' recorded forecasts of one issue time."""
        return group_forecast(*runs.present().having_group(group, run), group, _moment("issued_at", issued_at))

    return router


def _served_requests(snapshot: Snapshot, fleet: FleetRequest) -> tuple[dict[int, ServedRequest], list[Failure]]:
    requests, failures = {}, []
    for index, body in enumerate(fleet.requests):
        try:
            requests[index] = served_request(snapshot, body)
        except UserError as error:
            failures.append(Failure(index=index, plant=body.plant, detail=str(error)))
    return dict(zip(requests, with_provided_weather(list(requests.values())), strict=True)), failures


def _moment(field: str, text: str | None) -> int | None:
    return None if text is None else time_of(field, text)


def _wants_csv(http: Request, format: str | None) -> bool:
    return format == "csv" if format else http.headers.get("accept", "").startswith(CSV)


def _json(content: bytes) -> Response:
    return Response(content, media_type=JSON)
