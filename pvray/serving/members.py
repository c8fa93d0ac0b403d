"""Running a member within a time limit, here or in a deployment of its own."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from pvray.bundle.manifest import StoredMember
from pvray.bundle.store import Bundle, ModelCache
from pvray.features.windows import Windows
from pvray.models.contract import Model, Prediction, Spec
from pvray.models.member import Member, Part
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


class MemberCall(NamedTuple):
    """All that another node needs to run a member, so that it need not see the bundle's folder."""

    version: str
    spec: Spec
    member: StoredMember
    """With only the models for these windows."""
    windows: Windows
    files: Mapping[str, bytes]
    """By their checksums."""


class HostedMember:
    """The far side of a `Remote`. A model is moved to the device once, when it is loaded."""

    def __init__(self, device: str, memory_bytes: int) -> None:
        self._device, self._cache = device, ModelCache(memory_bytes)

    def predict(self, call: MemberCall) -> Prediction | None:
        """Return None if it lacks a model, and the call has not brought its files."""
        models: dict[Part, Model[Any]] = {}
        for part in (None, *call.member.plants):
            if (stored := call.member.part(part)) is None:
                continue
            if (model := self._cache.get(key := (call.version, *stored.files.values()))) is None:
                if not call.files.keys() >= set(stored.files.values()):
                    return None
                files = {name: call.files[digest] for name, digest in stored.files.items()}
                model = call.member.recipe.build(call.spec)
                model.restore(files)
                model.move_to(self._device)
                self._cache.put(key, model, sum(map(len, files.values())))
            models[part] = model
        return Member(call.spec, models.get).predict(call.windows)


def call_hosted(
    send: Callable[[MemberCall], Prediction | None], name: str, bundle: Bundle, windows: Windows
) -> Prediction:
    """Send the models' files only when the host asks for them."""
    whole = bundle.manifest.members[name]
    own = {plant: whole.plants[plant] for plant in windows.by_plant() if plant in whole.plants}
    call = MemberCall(bundle.version, bundle.manifest.spec, whole.model_copy(update={"plants": own}), windows, {})
    if (prediction := send(call)) is None:
        digests = {digest for model in call.member.models() for digest in model.files.values()}
        prediction = send(call._replace(files={digest: bundle.blobs.read(digest) for digest in digests}))
    assert prediction is not None
    return prediction
