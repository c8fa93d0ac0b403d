"""Between runs, the cache holds no second copy of a large file that the run's bundles have."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pvray.bundle.blobs import Blobs
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import FILES
from pvray.errors import UserError
from pvray.storage import Location

_LARGE_BYTES = 100_000  # a fleet has thousands of small ones, which are not worth copying back


@contextmanager
def models_in_cache(folder: RunFolder) -> Iterator[None]:
    """The stages may replace the bundles, so while they run the cache has every model itself."""
    _take_back(folder)
    yield
    _leave_to_bundles(folder)


def _leave_to_bundles(folder: RunFolder) -> None:
    cached = folder.blobs.folder
    in_bundles = {file.name for bundle in _bundles(folder) for file in bundle.folder.children()}
    large = {digest for digest, size in cached.sizes().items() if size >= _LARGE_BYTES}
    if doubled := sorted(large & in_bundles):
        _list_of_absent(folder).write_json(doubled)
        for digest in doubled:
            (cached / digest).remove()


def _take_back(folder: RunFolder) -> None:
    """A model whose bundle has been moved or damaged since counts as not fitted."""
    absent = _list_of_absent(folder)
    if not absent.exists():
        return
    if lost := {digest for digest in absent.read_json() if not _copied_back(folder, digest)}:
        for note in (folder.cache / "models").children():
            if (model := note.read_json()) and not lost.isdisjoint(model["files"].values()):
                note.remove()
    absent.remove()


def _copied_back(folder: RunFolder, digest: str) -> bool:
    for bundle in _bundles(folder):
        with suppress(UserError):
            folder.blobs.put({digest: bundle.read(digest)})
            return True
    return False


def _bundles(folder: RunFolder) -> list[Blobs]:
    return [Blobs(folder.bundle / FILES), Blobs(folder.refitted / FILES)]


def _list_of_absent(folder: RunFolder) -> Location:
    return folder.cache / "in-bundles.json"
