"""Fetch the plants' weather on the driver, and leave it in the run folder for the workers, which never fetch."""

from collections.abc import Mapping
from io import BytesIO

import pandas as pd

from pvray.bundle.manifest import Files
from pvray.bundle.run_folder import RunFolder
from pvray.experiment import Experiment
from pvray.features.schedule import DAY, reach
from pvray.pipeline.progress import Progress
from pvray.sources.provider import period_of
from pvray.weather.fetching import cached_runs, fetch, needs_of, provider_of
from pvray.weather.pacing import TRAINING


def fetch_weather(
    experiment: Experiment, spans: Mapping[str, tuple[int, int]], folder: RunFolder, progress: Progress
) -> dict[str, Files]:
    """Return the file of each weather model, by plant. `spans` has the plants' first and last measurement."""
    needs, advice = {}, []
    for plant in (plant for plant in experiment.plants if plant.id in spans):
        assert plant.latitude is not None and plant.longitude is not None  # noqa: PT018
        first, last = spans[plant.id]
        period = period_of(experiment.task, first - 2 * DAY, last)
        needs[plant.id] = needs_of(plant.source.providers, (plant.latitude, plant.longitude), period)
        for entry in plant.source.providers:
            advice += provider_of(entry).advice((plant.latitude, plant.longitude), reach(experiment.task))
    for text in dict.fromkeys(advice):
        progress.warn(text)
    fetch([need for own in needs.values() for need in own], TRAINING, progress.advance, progress.warn)
    return {
        plant: folder.blobs.put({model: rows.to_parquet() for model, rows in cached_runs(own).items()})
        for plant, own in needs.items()
    }


def fetched_runs(folder: RunFolder, files: Files) -> dict[str, pd.DataFrame]:
    return {model: pd.read_parquet(BytesIO(content)) for model, content in folder.blobs.get(files).items()}
