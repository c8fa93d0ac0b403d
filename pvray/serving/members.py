"""Running a member within a time limit, here or in a deployment of its own."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

from pvray.bundle.store import Bundle
from pvray.features.windows import Windows
from pvray.models.contract import Prediction
from pvray.routing.ensemble import STANDBYS

Remote = Callable[[Bundle, Windows], Prediction]


class Members:
    """A call that overruns cannot be stopped, so its member sits out until that call has ended."""

    def __init__(self, timeout: float, remotes: Mapping[str, Remote]) -> None:
        self._timeout, self._remotes = timeout, remotes
        self._threads: dict[str, ThreadPoolExecutor] = {}
        self._overdue: dict[str, Future[Prediction]] = {}

    def is_remote(self, name: str) -> bool:
        return name in self._remotes

    def run(self, bundle: Bundle, name: str, windows: Windows) -> Prediction:
        if name in STANDBYS:  # the last resort must not be given up on
            return self._predict(bundle, name, windows)
        if name in self._overdue and not self._overdue[name].done():
            raise TimeoutError(f"{name} is still busy with a call that ran out of time")
        if name not in self._threads:
            self._threads[name] = ThreadPoolExecutor(1, f"member-{name}")
        call = self._threads[name].submit(self._predict, bundle, name, windows)
        try:
            return call.result(self._timeout)
        except TimeoutError:
            self._overdue[name] = call
            raise TimeoutError(f"{name} took longer than {self._timeout:g} s") from None

    def close(self) -> None:
        for thread in self._threads.values():
            thread.shutdown(wait=False)

    def _predict(self, bundle: Bundle, name: str, windows: Windows) -> Prediction:
        if name in self._remotes:
            return self._remotes[name](bundle, windows)
        return bundle.ensemble.members[name].predict(windows)
