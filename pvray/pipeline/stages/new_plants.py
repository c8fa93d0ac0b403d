"""How plants that the run has not seen are forecast, as shown by plants that the pooled members leave out."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from pvray.arrays import Ints
from pvray.experiment.cleaning import Cleaning
from pvray.features.new_plant import NEW_PLANT_RULES, sized_by_history, usual_share
from pvray.features.rows import rows
from pvray.features.schedule import DAY
from pvray.features.timeline import Timeline, build_timeline, span_needed
from pvray.features.windows import Windows
from pvray.models.contract import Job, Prediction
from pvray.models.member import Member, Recipe
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.fitting.fits import PartFit
from pvray.pipeline.fitting.validation import Validation
from pvray.routing.out_of_fold import OutOfFold
from pvray.site import Site, usual_orientation
from pvray.sources.training import from_timeline

_HISTORY_DAYS = 5
_MOST_PLANT_DAYS = 240
_ENOUGH_FOR_ONE_SPLIT = 8


def left_out_fits(recipes: Sequence[Recipe], dataset: Dataset, validation: Validation) -> list[PartFit]:
    """Fit pooled members up to the newest fold without half of the plants. A small fleet also swaps them.

    Where there are specialists, they stand for the learned members, since a new plant's history is mostly short.
    """
    if any(recipe.specialty for recipe in recipes):
        recipes = [each for each in recipes if each.faces_troubles]
    sample, until = dataset.sample, validation.folds[-1].start
    if len(sample) < 2:
        return []
    groups = [sample[::2]] if len(sample) >= _ENOUGH_FOR_ONE_SPLIT else [sample[::2], sample[1::2]]
    fits = []
    for recipe in (recipe for recipe in recipes if None in recipe.parts([])):
        for group in groups:
            key = dataset.key(sample, recipe.model_dump(), until, group)
            file = dataset.folder.cache / "models" / f"{key}.json"
            fits.append(PartFit(recipe, None, until, file, streamed=False, left_out=group))
    return fits


def forecast_as_new(
    recipes: Sequence[Recipe], fits: Sequence[PartFit], dataset: Dataset, validation: Validation, cleaning: Cleaning
) -> OutOfFold | None:
    """Forecast the newest fold of the plants left out, as new ones with five days of history and with none.

    A run of one plant has none to leave out. Its own calibration then serves a new plant that brings history.
    """
    groups = list(dict.fromkeys(fit.left_out for fit in fits))
    days_each = max(_MOST_PLANT_DAYS // max(sum(map(len, groups)), 1), 1)
    parts = []
    for group in groups:
        share = usual_share(dataset.plants[plant].site for plant in dataset.sample if plant not in group)
        days = [
            windows
            for plant in group
            for windows in _as_new(dataset, plant, share, _issue_days(validation, plant, days_each), cleaning)
        ]
        if days:
            windows, own = Windows.join(days), (fit for fit in fits if fit.left_out == group)
            rows(windows)
            members = {fit.recipe.name: _member(fit, dataset) for fit in own}
            with threadpool_limits(1), _on_one_thread():
                forecasts = {name: member.predict(windows) for name, member in members.items()}
            unknown = Prediction.unknown(windows, dataset.spec)
            stacked = Prediction.stack(forecasts.get(recipe.name, unknown) for recipe in recipes)
            parts.append(OutOfFold(windows, np.zeros(len(windows), np.int64), stacked, is_new=True))
    return OutOfFold.join(parts) if parts else None


def _on_one_thread() -> AbstractContextManager[None]:
    """A network's last digits depend on its threads, and the router learns from them."""
    if "torch" not in sys.modules:
        return nullcontext()
    from pvray.models.neural.training import session

    return session(Job(threads=1), seed=0)


def _issue_days(validation: Validation, plant: str, most: int) -> list[Ints]:
    """Return the issue times of some of the plant's days in the newest fold, a day at a time."""
    windows = validation.windows
    own = validation.folds[-1].validation(windows) & windows.is_of([plant])
    issued_at = windows.issued_at[own]
    day = issued_at // DAY
    days = np.random.default_rng([validation.spec.seed, *plant.encode()]).permutation(np.unique(day))[:most]
    return [issued_at[day == each] for each in days]


def _as_new(dataset: Dataset, plant: str, share: float, days: Sequence[Ints], cleaning: Cleaning) -> Iterator[Windows]:
    """Yield each day's windows as a request for a new plant gives them, with history and without."""
    timeline = dataset.timeline(plant)
    kept = from_timeline(timeline)
    measured, weather = kept.measured, kept.weather
    stated = _as_stated(timeline.site, share)
    for issued_at in days:
        first, last = int(issued_at[0]), int(issued_at[-1])
        span = span_needed(stated, dataset.task, cleaning, first, last)
        forecast = weather.where((weather.time >= span[0]) & (weather.time <= span[1]))
        recent = (measured.time > first - _HISTORY_DAYS * DAY) & (measured.time <= last)
        for brought in (recent, np.zeros_like(recent)) if dataset.task.recent_power else (np.zeros_like(recent),):
            history = measured.where(brought)
            site = sized_by_history(stated, history, first)
            new, _ = build_timeline(site, history, forecast, span, cleaning, issued_at)
            yield dataset.windows(_with_truth(new, timeline), issued_at)


def _as_stated(site: Site, share: float) -> Site:
    """Forget what was learned from the plant's history."""
    assumed = {key: value for key, value in usual_orientation(site.latitude).items() if key in site.estimated}
    forgotten = {"limit_kw": site.capacity_kw, "plateau_at": None, "rules": NEW_PLANT_RULES}
    return site.model_copy(update={"effective_kw": share * site.capacity_kw, **forgotten, **assumed})


def _with_truth(new: Timeline, whole: Timeline) -> Timeline:
    rows = (new.time - whole.start) // whole.site.step_seconds
    return replace(new, columns={**new.columns, **{name: whole.columns[name][rows] for name in ("truth", "typical")}})


def _member(fit: PartFit, dataset: Dataset) -> Member:
    model = None
    if stored := fit.result():
        model = fit.recipe.build(dataset.spec)
        model.restore(dataset.folder.blobs.get(stored.files))
    return Member(dataset.spec, lambda part: model if part is None else None, specialty=fit.recipe.specialty)
