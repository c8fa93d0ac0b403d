"""Refit a finished run's members on all of its data, for deployment."""

from dataclasses import replace
from datetime import UTC, datetime

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle, write_bundle
from pvray.errors import UserError
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.fitting.fits import DataLoader, PartFit
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.ingest import Fleet
from pvray.pipeline.stages.train import complete, stored_members
from pvray.storage import Location


def refit(folder: RunFolder, out: Location, executor: Executor, progress: Progress) -> None:
    """Write a bundle with the run's settings, router and calibration. The run's tested bundle stays as it is."""
    experiment, tested = folder.record().experiment, Bundle.open(folder.bundle)
    manifest = tested.manifest
    plants = {name: record for name in manifest.plants if (record := folder.ingested(name))}
    dataset = Dataset.of(experiment, folder, Fleet(plants, {}, int(manifest.trained_until.timestamp())))
    dataset = replace(dataset, spec=manifest.spec)  # the router stays, so the members must keep its features
    until = max(plant.last + plant.site.step_seconds for plant in plants.values())
    recipes = [member.recipe for member in manifest.members.values()]

    progress.stage("Refit")
    fits = [fit for recipe in recipes for fit in PartFit.all_of(recipe, dataset, until)]
    loader = DataLoader(dataset, Validation.of(experiment, dataset))
    if failures := complete(fits, loader, experiment, executor, progress):
        raise UserError(
            f"No bundle was written, since {', '.join(failures)} failed. {folder.root / 'ray.log'} says more."
        )
    for files in (manifest.router_files, *(plant.example for plant in manifest.plants.values())):
        folder.blobs.put(tested.blobs.get(files))
    changes = {"members": stored_members(recipes, dataset, until), "trained_until": datetime.fromtimestamp(until, UTC)}
    write_bundle(out, manifest.model_copy(update=changes), folder.blobs)
