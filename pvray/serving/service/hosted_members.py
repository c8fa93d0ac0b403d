"""Running a member in a deployment of its own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pvray.bundle.manifest import StoredMember
from pvray.bundle.store import Bundle, ModelCache
from pvray.features.windows import Windows
from pvray.models.contract import Model, Prediction, Spec
from pvray.models.member import Member, Part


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
