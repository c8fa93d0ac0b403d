"""The time, from a clock that may jump. Times are seconds since 1970."""

import logging
import threading
import time
from collections.abc import Callable

logger = logging.getLogger(__name__)

Clock = Callable[[], float]

_JUMP_SECONDS = 120
PROOF_SECONDS = 600
"""A clock that has jumped is believed once it has kept to its new time for so long."""


def uptime() -> float:
    """Seconds that nobody can set, and that go on while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class SteadyClock:
    """The system's time. When that jumps, this one runs on as it was, until the jump has proved to last."""

    def __init__(self, system: Clock = time.time, elapsed: Clock = uptime) -> None:
        self._system, self._elapsed, self._lock = system, elapsed, threading.Lock()
        self._offset = system() - elapsed()
        self._new_offset, self._new_since = self._offset, 0.0
        self.jump_seconds = 0.0
        """How far the system's time is from this one."""

    def __call__(self) -> float:
        with self._lock:
            elapsed = self._elapsed()
            offset = self._system() - elapsed
            if abs(offset - self._new_offset) > _JUMP_SECONDS:
                logger.warning("The system's clock has jumped by %+.0f s.", offset - self._new_offset)
                self._new_since = elapsed
            self._new_offset = offset
            if abs(offset - self._offset) <= _JUMP_SECONDS or elapsed - self._new_since >= PROOF_SECONDS:
                self._offset = offset
            self.jump_seconds = offset - self._offset
            return self._offset + elapsed
