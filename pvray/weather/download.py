"""A GET with a limit on its whole time. httpx limits each read, which an answer that trickles never exceeds."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from functools import cache

import httpx

from pvray import __version__


def get(url: str, parameters: Mapping[str, str], headers: Mapping[str, str], seconds: float) -> httpx.Response:
    answer: Future[httpx.Response] = Future()
    deadline = time.monotonic() + seconds

    def download() -> None:
        try:
            with _client().stream("GET", url, params=parameters, headers=headers, timeout=seconds) as response:
                parts = []
                for part in response.iter_bytes():
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("the answer took too long")
                    parts.append(part)
            answer.set_result(httpx.Response(response.status_code, content=b"".join(parts)))
        except Exception as error:  # noqa: BLE001 - raised again on the caller's thread
            answer.set_exception(error)

    threading.Thread(target=download, name="weather", daemon=True).start()
    try:
        return answer.result(seconds)
    except TimeoutError:
        raise httpx.ReadTimeout("the answer took too long") from None


@cache
def _client() -> httpx.Client:
    return httpx.Client(headers={"User-Agent": f"pvray/{__version__}"})
