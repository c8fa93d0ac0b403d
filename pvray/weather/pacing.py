"""Requests within a service's limits, tried again while that can help."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception_type, wait_exponential

from pvray.weather.provider import DAY, HOUR, Unavailable

T = TypeVar("T")


class Patience(NamedTuple):
    attempts: int
    longest_wait: float
    timeout: float
    """Of one request. Both are in seconds."""


TRAINING = Patience(attempts=6, longest_wait=HOUR + 60, timeout=120)
LIVE = Patience(attempts=3, longest_wait=5, timeout=15)
"""A forecast that is due cannot wait: it goes on with the runs that it has."""

_BACKOFF = wait_exponential(multiplier=0.5, max=30)


class Pacer:
    def __init__(self, limits: Mapping[int, float], patience: Patience, say: Callable[[str], None]) -> None:
        # Only the service knows what earlier processes spent of a day's limit, so that one is left to it.
        self._limits = {period: limit for period, limit in limits.items() if period < DAY}
        self._patience, self._say = patience, say
        self._spent: deque[tuple[float, float]] = deque(maxlen=10_000)

    def request(self, ask: Callable[[float], T], weight: float) -> T:
        """Call `ask` with its timeout."""
        retrying = Retrying(
            retry=retry_if_exception_type(Unavailable), wait=_wait, stop=self._gives_up, sleep=self._sleep, reraise=True
        )
        return retrying(self._paced, ask, weight)

    def _paced(self, ask: Callable[[float], T], weight: float) -> T:
        if 0 < (wait := self._until_it_fits(weight)) <= self._patience.longest_wait:
            self._sleep(wait)
        self._spent.append((time.monotonic(), weight))
        return ask(self._patience.timeout)

    def _until_it_fits(self, weight: float) -> float:
        now, wait = time.monotonic(), 0.0
        for period, limit in self._limits.items():
            total = weight
            for when, spent in reversed(self._spent):
                if (total := total + spent) > limit:
                    wait = max(wait, when + period - now)
                    break
        return wait

    def _gives_up(self, state: RetryCallState) -> bool:
        return state.attempt_number >= self._patience.attempts or _wait(state) > self._patience.longest_wait

    def _sleep(self, seconds: float) -> None:
        if seconds > 30:
            self._say(f"Waiting {seconds / 60:.0f} min for the weather service's limit.")
        time.sleep(seconds)


def _wait(state: RetryCallState) -> float:
    error = state.outcome and state.outcome.exception()
    return max(_BACKOFF(state), error.wait_seconds if isinstance(error, Unavailable) else 0)
