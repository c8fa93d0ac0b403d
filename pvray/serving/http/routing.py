"""What all routes share: how bodies are read, the parameters that several have, and their refusals."""

from collections.abc import Callable
from typing import Annotated, Any
from urllib.parse import quote

import orjson
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute

from pvray.errors import UserError, suggest
from pvray.forecasting.forms.bid import MarketDay
from pvray.serving.http.guard import ARROW, JSON, media_type
from pvray.serving.limits import MAX_TIME_LENGTH
from pvray.serving.messages.arrow_bodies import read_requests
from pvray.serving.messages.json_bodies import read_body
from pvray.serving.messages.requests import time_of
from pvray.serving.messages.schemas import Problem

CSV = "text/csv"

RunQuery = Annotated[str | None, Query(description="By default the first run that has the plant.")]
TrajectoriesQuery = Annotated[int | None, Query(description="How many courses of the power to add, up to 1,000.")]
Moment = Annotated[str | None, Query(max_length=MAX_TIME_LENGTH, description="A time with a zone.")]

_REFUSALS = {
    401: "The API key is missing or wrong.",
    403: "The API key is missing or wrong.",
    404: "There is no such plant, run or forecast.",
    413: "The body is too large.",
    415: "The body is not declared as JSON or Arrow.",
    422: "The request is malformed; `detail` begins with the field.",
    503: "Too many requests are waiting, or the store is unavailable. Try again.",
}
OR_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {CSV: {}}}}


class _JsonRequest(Request):
    async def json(self) -> Any:
        return read_body(await self.body())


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
        handle, known = super().get_route_handler(), _parameters(self.dependant)

        async def answer(request: Request) -> Response:
            if media_type(request.headers) == ARROW and request.method == "POST":
                response = await handle(_ArrowRequest(request))
            else:
                response = await handle(_JsonRequest(request.scope, request.receive))
            unknown = [name[:64] for name in request.query_params if name not in known]
            return _warned(response, unknown[0], known) if unknown else response

        return answer


def _parameters(dependant: Dependant) -> set[str]:
    return {field.alias for field in dependant.query_params}.union(*map(_parameters, dependant.dependencies))


def _warned(response: Response, parameter: str, known: set[str]) -> Response:
    """An unknown parameter is not refused, since callers may rely on that."""
    warning = f"The parameter {quote(parameter)} is unknown, and is ignored. " + (
        suggest(parameter, known) if known else ""
    )
    answer = orjson.loads(response.body) if response.media_type == JSON else None
    if isinstance(answer, dict) and isinstance(answer.get("warnings"), list):
        answer["warnings"].append(warning.strip())
        response = Response(orjson.dumps(answer), response.status_code, media_type=JSON)
    response.headers["X-Pvray-Warning"] = warning.strip()
    return response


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


def moment(field: str, text: str | None) -> int | None:
    return None if text is None else time_of(field, text)


def router_for(tag: str | None = None) -> APIRouter:
    tags: list[Any] = [tag] if tag else []
    return APIRouter(prefix="/v1", tags=tags, route_class=_Route, responses=refusals(401, 404, 413, 415, 422, 503))
