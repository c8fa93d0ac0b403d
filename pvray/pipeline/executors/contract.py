"""What the stages need of a place to run their work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from pvray.bundle.run_folder import RunFolder
from pvray.pipeline.progress import Progress

if TYPE_CHECKING:
    from pvray.pipeline.fitting.fits import DataLoader, Fit
    from pvray.pipeline.fitting.validation import Validation
    from pvray.search.study import Study

T = TypeVar("T")
R = TypeVar("R")


class Executor(ABC):
    """Every executor gives the same numbers."""

    @property
    @abstractmethod
    def cpus(self) -> int: ...

    @abstractmethod
    def check(self, folder: RunFolder, inputs: Iterable[str], progress: Progress, *, will_fit: bool) -> None:
        """Make sure that there are workers, and that they see the run folder and the input files."""

    @abstractmethod
    def portable(self, path: str) -> str:
        """Return a path under which every worker finds the file."""

    @abstractmethod
    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """Yield `function(item)` for every item, in any order."""

    @abstractmethod
    def search(self, study: "Study", validation: "Validation", folder: RunFolder, progress: Progress) -> None:
        """Run the study's trials until it has no more, and keep each in the run folder."""

    @abstractmethod
    def fit(
        self, fits: "Sequence[Fit]", loader: "DataLoader", replicas: int | None, progress: Progress
    ) -> dict[str, str]:
        """Do the fits in their order, and return the members that failed, each with the reason.

        `replicas` is how many workers share the training of one pooled model; by default one for each GPU.
        """
