"""Requests within a service's limits, tried again while that can help."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception_type, wait_exponential

from pvray.weather.provider import DAY, HOUR, Unavailable

T = TypeVar("T")


class Patience(NamedTuple):
    attempts: int
    longest_wait: float
    timeout: float
    """Of one request. Both are in seconds."""
    extra_calls: int
    """How many it spends on runs that are only fresher than those it gets anyway."""


TRAINING = Patience(attempts=6, longest_wait=HOUR + 60, timeout=120, extra_calls=2400)
LIVE = Patience(attempts=3, longest_wait=5, timeout=15, extra_calls=400)
"""A forecast that is due cannot wait: it goes on with the runs that it has."""

_BACKOFF = wait_exponential(multiplier=0.5, max=30)


_HUNG_SECONDS = 600


class _Hang(NamedTuple):
    issued_at: int
    at: float
    error: Unavailable


@dataclass
class _ServiceMemory:
    """It outlasts one fetch, since a fleet is fetched a batch at a time."""

    spent: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=10_000))
    """When each call was made, and its weight."""
    hang: _Hang | None = None


_memories: defaultdict[str, _ServiceMemory] = defaultdict(_ServiceMemory)


class Pacer:
    def __init__(
        self, service: str, limits: Mapping[int, float], patience: Patience, say: Callable[[str], None]
    ) -> None:
        # Only the service knows what earlier processes spent of a day's limit, so that one is left to it.
        self._limits = {period: limit for period, limit in limits.items() if period < DAY}
        self._patience, self._say, self._memory = patience, say, _memories[service]

    def request(self, ask: Callable[[float], T], weight: float, issued_at: int = 0) -> T:
        """Call `ask` with its timeout. A service that hangs is waited for once for all forecasts of an issue time."""
        hang = self._memory.hang
        if hang and hang.issued_at == issued_at and time.monotonic() < hang.at + _HUNG_SECONDS:
            raise hang.error.with_traceback(None)
        retrying = Retrying(
            retry=retry_if_exception_type(Unavailable), wait=_wait, stop=self._gives_up, sleep=self._sleep, reraise=True
        )
        try:
            return retrying(self._paced, ask, weight)
        except Unavailable as error:
            if error.hung and self._is_hurried:
                self._memory.hang = _Hang(issued_at, time.monotonic(), error)
            raise

    @property
    def _is_hurried(self) -> bool:
        return self._patience.longest_wait < self._patience.timeout

    def _paced(self, ask: Callable[[float], T], weight: float) -> T:
        if 0 < (wait := self._until_it_fits(weight)) <= self._patience.longest_wait:
            self._sleep(wait)
        self._memory.spent.append((time.monotonic(), weight))
        return ask(self._patience.timeout)

    def _until_it_fits(self, weight: float) -> float:
        now, wait = time.monotonic(), 0.0
        for period, limit in self._limits.items():
            total = weight
            for when, spent in reversed(list(self._memory.spent)):
                if (total := total + spent) > limit:
                    wait = max(wait, when + period - now)
                    break
        return wait

    def _gives_up(self, state: RetryCallState) -> bool:
        error = state.outcome and state.outcome.exception()
        if isinstance(error, Unavailable) and error.hung and self._is_hurried:
            return True
        return state.attempt_number >= self._patience.attempts or _wait(state) > self._patience.longest_wait

    def _sleep(self, seconds: float) -> None:
        if seconds > 30:
            self._say(f"Waiting {seconds / 60:.0f} min for the weather service's limit.")
        time.sleep(seconds)


def _wait(state: RetryCallState) -> float:
    error = state.outcome and state.outcome.exception()
    return max(_BACKOFF(state), error.wait_seconds if isinstance(error, Unavailable) else 0)
