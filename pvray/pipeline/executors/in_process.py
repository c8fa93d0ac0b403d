"""All work in this process, on one core. It saves the minute that Ray needs to start the workers of a small run."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from threadpoolctl import threadpool_limits

from pvray.bundle.run_folder import RunFolder
from pvray.models.contract import Job
from pvray.pipeline.executors.contract import Executor, R, T
from pvray.pipeline.fitting.fits import DataLoader, Fit, attempt, fits_done
from pvray.pipeline.fitting.rungs import climbed
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress, show_study
from pvray.search.study import Study


class InProcess(Executor):
    @property
    def cpus(self) -> int:
        return 1

    def check(self, folder: RunFolder, inputs: Iterable[str], progress: Progress, *, will_fit: bool) -> None:
        """This process is the only worker."""

    def portable(self, path: str) -> str:
        return path

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        for item in items:
            with threadpool_limits(1):
                result = function(item)
            yield result

    def search(self, study: Study, validation: Validation, folder: RunFolder, progress: Progress) -> None:
        from pvray.search.searcher import FamilyHalving  # it imports Ray Tune, which the other stages do without

        deadline, halving = time.time() + study.budget - study.spent, FamilyHalving(study)
        while trial := study.begin():
            while trial.status == "running":
                trial = climbed(trial, validation, study.rungs, deadline, 1, "cpu")
                if trial.status == "running" and not halving.lets_climb(trial, len(trial.losses), trial.losses[-1]):
                    trial = trial.model_copy(update={"status": "stopped"})
            outcome = {key: value for key, value in trial if key != "number"}
            folder.keep_trial(validation.key, study.update(trial.number, **outcome))
            show_study(study, progress)

    def fit(self, fits: Sequence[Fit], loader: DataLoader, replicas: int | None, progress: Progress) -> dict[str, str]:
        failures: dict[str, str] = {}
        for done, fit in enumerate(fits, 1):
            if not fit.file.exists() and fit.recipe.name not in failures and (error := attempt(fit, loader, Job())):
                failures[fit.recipe.name] = error
            fits_done(progress, done, len(fits))
        return failures
