"""The whole HTTP application. It is plain ASGI, and knows nothing of Ray."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import orjson
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from pydantic import BaseModel

from pvray import __version__
from pvray.errors import NotFound, UserError, suggest
from pvray.forecasting.forms.bid import NotCovered
from pvray.serving.http.guard import HEALTH, JSON, Guard
from pvray.serving.http.portfolio_routes import portfolio
from pvray.serving.http.prometheus import exposition
from pvray.serving.http.routes import api
from pvray.serving.http.solcast_routes import solcast
from pvray.serving.messages.schemas import FleetRequest, ForecastRequest, NewSite, Observations
from pvray.serving.runs import ServedRuns
from pvray.serving.service.rehearsal import first_example
from pvray.serving.store.database import StoreError

logger = logging.getLogger(__name__)

_PAGE = Path(__file__).with_name("page")
_PAGE_HEADERS = {"Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'"}
_MISTAKES_SHOWN = 5


def create_app(runs: ServedRuns, key_digest: bytes | None) -> FastAPI:
    """The application closes `runs` when it shuts down."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        yield
        runs.close()

    app: FastAPI = FastAPIOffline(
        title="pvray",
        version=__version__,
        description="Photovoltaic power forecasts. Power is in kW, and every time has a zone.",
        redoc_url=None,
        static_url="/docs/static",
        # Colouring an example of nine days' readings takes the browser many seconds.
        swagger_ui_parameters={"syntaxHighlight": False, "validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
    )
    app.add_middleware(Guard, key_digest=key_digest)
    app.include_router(api(runs))
    app.include_router(portfolio(runs))
    app.include_router(solcast(runs))
    app.mount("/page", StaticFiles(directory=_PAGE))
    for kind in (UserError, RequestValidationError, StoreError):
        app.add_exception_handler(kind, _refuse)

    @app.head(HEALTH, include_in_schema=False)
    @app.get(HEALTH)
    async def health() -> dict[str, str]:
        """Answers once the bundles are loaded. It needs no key."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """The status, for Prometheus."""
        return Response(exposition(runs.status(None, None)), media_type="text/plain; version=0.0.4; charset=utf-8")

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers=_PAGE_HEADERS)

    plain = app.openapi
    app.openapi = lambda: _documented(plain(), runs, key_digest is not None)  # type: ignore[method-assign]
    return app


async def _refuse(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, StoreError):
        logger.error("The store failed: %s", error)
        return JSONResponse({"detail": f"The store is unavailable ({error}). Try again."}, 503, {"Retry-After": "1"})
    if isinstance(error, RequestValidationError):
        # A misspelt field is also a missing one; the spelling is the cause.
        mistakes = sorted(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
        lines = (_mistake(request.url.path, mistake) for mistake in mistakes[:_MISTAKES_SHOWN])
        return JSONResponse({"detail": " ".join(lines)}, 422)
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, NotFound | NotCovered) else 422)


def _mistake(route: str, mistake: dict[str, Any]) -> str:
    if mistake["type"] == "json_invalid":
        return f"body: this is not JSON ({mistake['ctx']['error']}, at character {mistake['loc'][1]}). A gap is null."
    *parents, last = path = [str(part)[:64] for part in mistake["loc"][1:]] or ["body"]
    message = mistake["msg"].removeprefix("Value error, ").rstrip(".") + "."
    if mistake["type"] == "extra_forbidden":
        bodies: dict[str, type[BaseModel]] = {"observations": Observations, "forecasts": FleetRequest, "site": NewSite}
        body = bodies.get(parents[-1] if parents else route.rpartition("/")[2], ForecastRequest)
        if route.endswith("/availability"):
            return f"{'.'.join(path)}: there is no such field. A period has from, to and available_kw."
        message = f"there is no such field. {suggest(last, body.model_fields)}"
    return f"{'.'.join(path)}: {message}"


def _documented(document: dict[str, Any], runs: ServedRuns, keyed: bool) -> dict[str, Any]:
    """Add the key, and examples that work with the bundle in service."""
    if keyed:
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"], document["paths"][HEALTH]["get"]["security"] = [{"key": []}], []
    if stored := first_example(next(iter(runs.services.values())).bundle):
        request = orjson.loads(stored) | {"record": False}
        last_rows = {name: values[-3:] for name, values in request["history"].items()}
        bodies = {
            "forecast": request,
            "forecasts": {"requests": [request]},
            "observations": {"plant": request["plant"], "history": last_rows, "record": False},
        }
        for route, body in bodies.items():
            document["paths"][f"/v1/{route}"]["post"]["requestBody"]["content"][JSON]["example"] = body
        # Until a forecast is on record, the routes that read one have nothing to show.
        service = next(iter(runs.services.values()))
        with suppress(StoreError):
            has_forecast = service.issued.at(request["plant"]) is not None
            for path, operations in document["paths"].items():
                works = has_forecast or not path.endswith(("/forecast", "/forecasts"))
                for parameter in operations.get("get", {}).get("parameters", []):
                    if parameter["name"] == "plant":
                        parameter["examples"] = {"plant": {"value": request["plant"]}} if works else {}
    return document
