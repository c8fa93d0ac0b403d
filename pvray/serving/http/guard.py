"""What every request passes first: the key, and the limits on its size and on the queue."""

import base64
import hmac
from ipaddress import ip_address
from urllib.parse import parse_qs

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pvray.serving.config import KEY_VARIABLE, digest
from pvray.serving.limits import MAX_BODY_BYTES, MAX_PENDING

HEALTH = "/healthz"
SOLCAST = "/solcast/"
JSON, ARROW = "application/json", "application/vnd.apache.arrow.stream"

_TOO_LARGE = f"The body is over the limit of {MAX_BODY_BYTES >> 20} MiB. Split it, or send history as observations."


def is_loopback(host: str) -> bool:
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def media_type(headers: Headers) -> str:
    return headers.get("content-type", "").split(";")[0].strip().lower()


class Guard:
    def __init__(self, app: ASGIApp, key_digest: bytes | None) -> None:
        self._app, self._key_digest, self._pending = app, key_digest, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] == HEALTH:
            await self._app(scope, receive, send)
        elif refusal := self._refusal(scope):
            await refusal(scope, receive, send)
        else:
            self._pending += 1
            try:
                await self._app(scope, _bounded(receive), send)
            finally:
                self._pending -= 1

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if self._key_digest is None:
            # Under `serve deploy` the host is Ray's to set, so the start cannot refuse it.
            if not is_loopback((scope.get("client") or [""])[0]):
                return _problem(403, f"This server has no key, so it answers on loopback only. Set {KEY_VARIABLE}.")
        elif not any(hmac.compare_digest(digest(key), self._key_digest) for key in _offered_keys(scope, headers)):
            if scope["path"].startswith(SOLCAST):  # the status that its clients take for a wrong key
                return _problem(403, "The API key is missing or wrong.")
            detail = "The API key is missing or wrong. Send it as `Authorization: Bearer KEY`, or as a password."
            return _problem(401, detail, {"WWW-Authenticate": 'Basic realm="pvray", charset="UTF-8"'})
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > MAX_BODY_BYTES:
            return _problem(413, _TOO_LARGE)
        # A page on another site can make a browser post any other type without asking.
        if scope["method"] in ("POST", "PUT") and media_type(headers) not in (JSON, ARROW):
            return _problem(415, f"Send the body with the header `Content-Type: {JSON}`, or as {ARROW}.")
        if self._pending >= MAX_PENDING:
            return _problem(503, f"{MAX_PENDING} requests are waiting already. Try again.", {"Retry-After": "1"})
        return None


def _offered_keys(scope: Scope, headers: Headers) -> list[str]:
    """Solcast's clients put the key in the query or in the user name, where it is less safe, so only they may."""
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    user, key = "", credentials.strip() if scheme.lower() == "bearer" else headers.get("x-api-key", "")
    if scheme.lower() == "basic":
        try:
            user, _, key = base64.b64decode(credentials).decode().partition(":")
        except ValueError:
            key = ""
    if not scope["path"].startswith(SOLCAST):
        return [key]
    return [key, user, *parse_qs(scope["query_string"].decode("latin-1")).get("api_key", [])[:1]]


def _bounded(receive: Receive) -> Receive:
    """Count the bytes as they come, for a body that states no length."""
    received = 0

    async def counted() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > MAX_BODY_BYTES:
            raise HTTPException(413, _TOO_LARGE)
        return message

    return counted


def _problem(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    return JSONResponse({"detail": detail}, status, headers)
