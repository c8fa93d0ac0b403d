"""Answering concurrent requests together."""

import asyncio
import logging
import queue
import threading
from collections import defaultdict
from concurrent.futures import Future

from pvray.serving.service.service import Answered, ServedRequest

logger = logging.getLogger(__name__)

BATCH = 64

Waiting = tuple[ServedRequest, Future[Answered]]


class Batcher:
    """One thread takes whatever has queued up while it was busy, so a lone request never waits for company."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[list[Waiting] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="forecasts", daemon=True)
        self._thread.start()

    async def answer(self, requests: list[ServedRequest]) -> list[Answered | Exception]:
        """A fleet goes in a batch at a time, which lets other requests in between."""
        answers: list[Answered | Exception] = []
        for start in range(0, len(requests), BATCH):
            waiting = [(asked, Future[Answered]()) for asked in requests[start : start + BATCH]]
            self._queue.put(waiting)
            answers += await asyncio.gather(*(asyncio.wrap_future(f) for _, f in waiting), return_exceptions=True)  # type: ignore[arg-type]
        return answers

    def wait_for(self, requests: list[ServedRequest]) -> list[Answered | BaseException]:
        """Answer one batch, for a thread that may block."""
        waiting = [(asked, Future[Answered]()) for asked in requests]
        self._queue.put(waiting)
        return [future.exception() or future.result() for _, future in waiting]

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _work(self) -> None:
        while (batch := self._queue.get()) is not None:
            while len(batch) < BATCH and not self._queue.empty():
                if (more := self._queue.get()) is None:
                    self._queue.put(None)
                    break
                batch = batch + more
            by_bundle: defaultdict[int, list[Waiting]] = defaultdict(list)
            for asked, future in batch:
                if future.set_running_or_notify_cancel():
                    by_bundle[id(asked.bundle)].append((asked, future))
            for group in by_bundle.values():
                _answer(group)


def _answer(group: list[Waiting]) -> None:
    requests, futures = zip(*group, strict=True)
    try:
        answers = requests[0].service.forecast(requests[0].bundle, requests)
    except Exception as error:
        if len(group) == 1:
            logger.exception("The forecast for %r failed", requests[0].request.site.id)
            futures[0].set_exception(error)
        else:  # one request must not take the others down with it
            for waiting in group:
                _answer([waiting])
        return
    for future, answer in zip(futures, answers, strict=True):
        future.set_result(answer)
