"""Running members within a time limit."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pvray.bundle.store import Bundle
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import RunMember
from pvray.models.contract import Prediction
from pvray.routing.ensemble import STANDBYS

T = TypeVar("T")

Remote = Callable[[Bundle, Windows], Prediction]

_MemberOfBundle = tuple[str, str]
"""A bundle's version and a member's name. Another bundle's member of that name is another model."""

_MOST_THREADS = 256  # one is started only if none is idle


class _Abandoned(BaseException):
    """Ends an attempt that was given up on. It passes the handlers that route around a member that fails."""


@dataclass
class _BatchState:
    sitting_out: frozenset[str]
    running: tuple[str, float] | None = None
    """A member, and when its time is up."""
    abandoned: bool = False


class Members:
    """A call that overruns cannot be stopped, so its member sits out until that call has ended."""

    def __init__(self, time_limit: float, remotes: Mapping[str, Remote]) -> None:
        self.time_limit, self._remotes = time_limit, remotes
        self._threads = ThreadPoolExecutor(_MOST_THREADS, "members")
        self._turns: defaultdict[_MemberOfBundle, threading.Lock] = defaultdict(threading.Lock)
        """A model need not be safe for threads."""
        self._overdue: dict[_MemberOfBundle, Future[Any]] = {}

    def is_remote(self, name: str) -> bool:
        return name in self._remotes

    def supervise(self, bundle: Bundle, work: Callable[[RunMember], T]) -> T:
        """Do work that runs members, and that is safe to repeat.

        It all runs in one other thread, since a hop between threads costs about as much as a light member. When a
        member overruns, that thread is left behind, and the work starts again without the member.
        """
        overdue = [key for key, call in list(self._overdue.items()) if not call.done()]
        sitting_out = frozenset(name for version, name in overdue if version == bundle.version)
        while True:
            attempt = _BatchState(sitting_out)
            call = self._threads.submit(work, partial(self._run, attempt, bundle))
            if (late := self._first_to_overrun(attempt, call)) is None:
                return call.result()
            attempt.abandoned, self._overdue[bundle.version, late] = True, call
            sitting_out |= {late}

    def close(self) -> None:
        self._threads.shutdown(wait=False)

    def _first_to_overrun(self, attempt: _BatchState, call: Future[Any]) -> str | None:
        left = self.time_limit
        while not wait([call], left).done:
            name, deadline = attempt.running or ("", time.monotonic() + self.time_limit)
            if (left := deadline - time.monotonic()) <= 0 and name:
                return name
        return None

    def _run(self, attempt: _BatchState, bundle: Bundle, name: str, windows: Windows) -> Prediction:
        if name in STANDBYS:  # the last resort must not be given up on
            return self._predict(bundle, name, windows)
        if name in attempt.sitting_out:
            raise TimeoutError(f"{name} took longer than {self.time_limit:g} s, and sits out until that call has ended")
        attempt.running = (name, time.monotonic() + self.time_limit)
        try:
            with self._turns[bundle.version, name]:
                return self._predict(bundle, name, windows)
        finally:
            attempt.running = None
            if attempt.abandoned:
                raise _Abandoned

    def _predict(self, bundle: Bundle, name: str, windows: Windows) -> Prediction:
        if name in self._remotes:
            return self._remotes[name](bundle, windows)
        return bundle.ensemble.members[name].predict(windows)
