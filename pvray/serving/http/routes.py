"""The HTTP API."""

from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from pvray.errors import NotFound, UserError
from pvray.forecasting.forms import Form, render
from pvray.serving.http.guard import JSON
from pvray.serving.http.intake import is_quick, observe, served_request, with_provided_weather
from pvray.serving.http.routing import CSV, OR_CSV, Market, Moment, RunQuery, TrajectoriesQuery, moment, router_for
from pvray.serving.limits import MAX_FLEET_TRAJECTORY_VALUES
from pvray.serving.messages.answers import as_csv, fleet_json, table_json, with_trajectories
from pvray.serving.messages.schemas import (
    Failure,
    FleetAnswer,
    FleetRequest,
    ForecastAnswer,
    ForecastRequest,
    Observations,
    PlantInfo,
    Receipt,
    TimeColumns,
)
from pvray.serving.messages.status_schemas import Status
from pvray.serving.runs import ServedRuns, Snapshot
from pvray.serving.service import intake, profiles
from pvray.serving.service.rehearsal import example
from pvray.serving.service.service import Answered, ServedRequest
from pvray.serving.service.standing import as_it_stands
from pvray.serving.service.trajectories import with_trajectories_of

FAILED = "The forecast failed for a reason that the server's log gives."

FormatQuery = Annotated[Literal["json", "csv"] | None, Query(description="By default as the Accept header asks.")]
AnyFormatQuery = Annotated[Literal["json", "csv", Form] | None, Query(description="docs/consumers.md has the forms.")]

_ConsumersForm = dict[str, Any] | list[Any]


def api(runs: ServedRuns) -> APIRouter:
    router = router_for()

    @router.post("/forecast", response_model=ForecastAnswer, responses=OR_CSV)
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
        content = await _as_asked(answer)
        return Response(as_csv([content]), media_type=CSV) if _wants_csv(http, format) else _json(content)

    @router.post("/forecasts", response_model=FleetAnswer, responses=OR_CSV)
    async def forecast_a_fleet(body: FleetRequest, http: Request, format: FormatQuery = None) -> Response:
        """Forecast many plants. A request that cannot be answered goes to `errors` and holds up no other."""
        requests, failures = await run_in_threadpool(_served_requests, runs.present(), body)
        answers = dict(zip(requests, await runs.batcher.answer(list(requests.values())), strict=True))
        forecasts = [await _as_asked(answer) for answer in answers.values() if isinstance(answer, Answered)]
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
        return observe(runs.with_retired(), body)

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

    @router.get("/plants/{plant:path}/forecast", response_model=ForecastAnswer | _ConsumersForm, responses=OR_CSV)
    def issued_forecast(
        plant: str,
        http: Request,
        market: Market,
        run: RunQuery = None,
        issued_at: Moment = None,
        format: AnyFormatQuery = None,
        trajectories: TrajectoriesQuery = None,
    ) -> Response:
        """The latest forecast under the present availability, or one as it was issued; or in a consumer's form."""
        (service, bundle), time = runs.with_retired().having(plant, run)[0], moment("issued_at", issued_at)
        if format is None or format == "json" or format == "csv":
            if entry := service.issued.at(plant, time):
                entry = entry if time else as_it_stands(entry, bundle.manifest)
                if trajectories is not None:
                    entry = with_trajectories_of(entry, [entry], bundle.manifest, trajectories)
                return (
                    Response(as_csv([entry.json()]), media_type=CSV)
                    if _wants_csv(http, format)
                    else _json(entry.json())
                )
        elif trajectories is not None:
            raise UserError(f"trajectories: the form {format} has no place for them. Ask for the format json or csv.")
        elif found := profiles.current(service, bundle, bundle.manifest.plants[plant].site, time):
            return Response(render(format, *found, market), media_type=CSV if format == "bid" else JSON)
        elif format == "evcc" and time is None:  # evcc gives a tariff up for good if its first call fails
            return _json(b"[]")
        raise NotFound(f"issued_at: no forecast for {plant} is on record{f' at {issued_at}' if issued_at else ''}.")

    @router.get("/plants/{plant:path}/observations", response_model=TimeColumns)
    def stored_observations(plant: str, run: RunQuery = None, start: Moment = None, end: Moment = None) -> Response:
        """The stored measurements, by default of the ten days up to the newest."""
        service, bundle = runs.with_retired().having(plant, run)[0]
        span = moment("start", start), moment("end", end)
        return _json(table_json(intake.observed(service.database, bundle.manifest, plant, *span)))

    return router


def _served_requests(snapshot: Snapshot, fleet: FleetRequest) -> tuple[dict[int, ServedRequest], list[Failure]]:
    requests, failures = {}, []
    for index, body in enumerate(fleet.requests):
        try:
            requests[index] = served_request(snapshot, body)
        except UserError as error:
            failures.append(Failure(index=index, plant=body.plant, detail=str(error)))
    values = sum(
        (each.request.trajectories or 0) * each.bundle.manifest.spec.layout.steps for each in requests.values()
    )
    if values > MAX_FLEET_TRAJECTORY_VALUES:
        raise UserError(
            f"trajectories: these would have {values:,} values, and one call may have {MAX_FLEET_TRAJECTORY_VALUES:,}. "
            "Send fewer plants at a time; their trajectories belong together all the same."
        )
    return dict(zip(requests, with_provided_weather(list(requests.values())), strict=True)), failures


async def _as_asked(answer: Answered) -> bytes:
    """Add the trajectories, which the recorded answer is kept free of."""
    if answer.forecast.trajectories_asked is None:
        return answer.json
    return await run_in_threadpool(lambda: with_trajectories(answer.json, answer.forecast.trajectories()))


def _wants_csv(http: Request, format: str | None) -> bool:
    return format == "csv" if format else http.headers.get("accept", "").startswith(CSV)


def _json(content: bytes) -> Response:
    return Response(content, media_type=JSON)
