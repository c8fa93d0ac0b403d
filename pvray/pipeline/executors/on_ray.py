"""Work on the connected Ray cluster: plants on Ray Data, trials on Ray Tune, and fits on Ray Train."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import ray

from pvray.bundle.run_folder import RunFolder
from pvray.cluster import resources
from pvray.cluster.parallel_map import parallel_map
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor, R, T
from pvray.pipeline.fitting.fits import DataLoader, Fit, PartFit, fits_done
from pvray.pipeline.fitting.streaming import Team, fit_streamed
from pvray.pipeline.fitting.tuning import run_tune
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.fitting.workers import run_fits
from pvray.pipeline.progress import Progress
from pvray.search.study import Study


class OnRay(Executor):
    @property
    def cpus(self) -> int:
        return resources.total("CPU")

    def check(self, folder: RunFolder, inputs: Iterable[str], progress: Progress, *, will_fit: bool) -> None:
        resources.await_worker(progress.say)
        resources.require_shared(folder.root, inputs)
        for warning in resources.unusable_gpus() if will_fit else ():
            progress.warn(warning)

    def portable(self, path: str) -> str:
        return resources.portable(path)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        return parallel_map(function, items)

    def search(self, study: Study, validation: Validation, folder: RunFolder, progress: Progress) -> None:
        run_tune(study, validation, folder, progress)

    def fit(self, fits: Sequence[Fit], loader: DataLoader, replicas: int | None, progress: Progress) -> dict[str, str]:
        replicas = min(replicas or resources.total("GPU"), self.cpus)
        _fit_streamed(fits, loader.dataset, replicas, progress)
        due = [fit for fit in fits if not fit.file.exists()]
        return run_fits(due, loader, lambda done: fits_done(progress, len(fits) - len(due) + done, len(fits)))


def _fit_streamed(fits: Sequence[Fit], dataset: Dataset, replicas: int, progress: Progress) -> None:
    """Do the pooled fits that learn from more plants than the search did, or that several workers share."""
    due = [fit for fit in fits if not fit.file.exists()]
    pooled = [fit for fit in due if isinstance(fit, PartFit) and fit.part is None and not fit.left_out]
    chosen = [fit for fit in pooled if fit.streamed or Team.of(fit, replicas).workers > 1]

    def advance() -> None:
        fits_done(progress, len(fits) - len(due) + sum(fit.file.exists() for fit in chosen), len(fits))

    try:
        fit_streamed(chosen, dataset, replicas, advance)
    except ray.train.TrainingFailedError as error:
        progress.warn(f"Training on shards failed, so each model gets one worker: {str(error)[-300:]}")
