"""Fit each family with its default settings before the test period, and score the test period.

python benchmarks/families.py EXPERIMENT [--families a,b] [--plants a,b]
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pvray.arrays import Floats
from pvray.data.load import load_plant
from pvray.experiment import Experiment, load_experiment
from pvray.features.layout import Layout
from pvray.features.schedule import issue_times
from pvray.features.timeline import Readings, build_timeline, span_needed
from pvray.features.windows import Windows
from pvray.models.contract import Job, Spec
from pvray.models.member import Recipe
from pvray.models.registry import family_names, get_family

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Split(NamedTuple):
    training: Windows
    test: Windows


class Result(NamedTuple):
    nmae: float
    nrmse: float
    coverage: float
    """Of the interval from the 5% to the 95% quantile, in %."""
    parameters: int
    seconds: float
    peak_mb: float


def split(experiment: Experiment, weather: bool = True) -> Split:
    """Build every scheduled window. Without a `test_from`, the last fifth of them is the test period."""
    task, cleaning = experiment.task, experiment.cleaning
    plants = [load_plant(plant, task.resolution, task.test_from) for plant in experiment.plants]
    observed = [name for plant in plants for name in plant.measured if name != "power_kw"]
    forecast = [name for plant in plants for name in plant.weather if weather and name != "issued_at"]
    layout, parts = Layout.of(task, [plant.site for plant in plants], observed, forecast), []
    for plant in plants:
        measured = Readings.of(plant.measured)
        first, last = int(measured.time[0]), int(measured.time[-1])
        span = span_needed(plant.site, task, cleaning, first, last)
        timeline, _ = build_timeline(plant.site, measured, Readings.of(plant.weather), span, cleaning)
        parts.append(Windows.of(timeline, layout, task, issue_times(task, plant.site, first, last)))
    windows = Windows.join(parts)
    start = task.test_from.timestamp() if task.test_from else np.quantile(windows.issued_at, 0.8)
    return Split(windows[windows.complete_at() <= start], windows[windows.issued_at >= start])


def errors(windows: Windows, point: Floats) -> tuple[float, float]:
    """Return nMAE and nRMSE in daylight, in % of capacity, as means over the plants."""
    error = 100 * np.where(windows.scored(), point - windows.truth(), np.nan)
    plants = [error[positions] for positions in windows.by_plant().values()]
    nmae, nrmse = np.mean([[np.nanmean(abs(own)), np.sqrt(np.nanmean(own**2))] for own in plants], axis=0)
    return float(nmae), float(nrmse)


def measure(data: Split, family: str, settings: Mapping[str, Any], seed: int = 0) -> Result:
    recipe, spec = (
        Recipe(family=family, settings=get_family(family).spelled_out(settings)),
        Spec(layout=data.test.layout, levels=LEVELS, seed=seed),
    )
    # A small fit first, so that importing and compiling are not timed.
    recipe.fit(data.training[:: len(data.training) // 200 + 1], spec, Job(effort=0.01))
    with threadpool_limits(1):
        start = time.process_time()
        member = recipe.fit(data.training, spec, Job())
        seconds = time.process_time() - start
        prediction = member.predict(data.test)
    scored, truth = data.test.scored(), data.test.truth()
    inside = (prediction.quantiles[..., 0] <= truth) & (truth <= prediction.quantiles[..., -1])
    models = [member.part(part) for part in recipe.parts(list(data.training.by_plant()))]
    return Result(
        *errors(data.test, prediction.point),
        coverage=100 * float(inside[scored].mean()),
        parameters=sum(model.parameters() for model in models if model),
        seconds=seconds,
        peak_mb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment")
    parser.add_argument("--families", help="by default, all that need no extra")
    parser.add_argument("--plants", help="by default, all")
    arguments = parser.parse_args()
    experiment = load_experiment(arguments.experiment)
    if arguments.plants:
        plants = tuple(plant for plant in experiment.plants if plant.id in arguments.plants.split(","))
        experiment = experiment.model_copy(update={"plants": plants})
    data = split(experiment)
    names = arguments.families.split(",") if arguments.families else family_names()

    print("| Family | nMAE | nRMSE | 90% interval covers | Parameters | Training, CPU s | Peak memory, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        if get_family(name).extra and not arguments.families:
            continue
        # A process of its own, from a clean parent, so that the peak memory is this family's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            result = process.submit(measure, data, name, {}).result()
        print("| `{}` | {:.2f} | {:.2f} | {:.0f}% | {:,} | {:.1f} | {:.0f} |".format(name, *result), flush=True)


if __name__ == "__main__":
    main()
