"""The training stage: fit the winners, teach the router, and write the bundle."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from importlib.metadata import distributions

from pvray import __version__
from pvray.bundle.blobs import Blobs
from pvray.bundle.manifest import Manifest, Provenance, StoredMember, StoredPlant
from pvray.bundle.store import Bundle, write_bundle
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.task import Task
from pvray.features.layout import CONTEXT_SECONDS
from pvray.models.member import Recipe
from pvray.models.registry import CHRONOS, get_family
from pvray.models.scenarios import Scenarios
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.fitting.fits import DataLoader, Fit, FoldFit, PartFit, fits_done
from pvray.pipeline.fitting.unsearched import specialists
from pvray.pipeline.fitting.validation import Validation
from pvray.pipeline.groups import groups_of
from pvray.pipeline.progress import Progress
from pvray.pipeline.stages.examples import with_examples
from pvray.pipeline.stages.new_plants import forecast_as_new, left_out_fits
from pvray.pipeline.stages.references import with_references
from pvray.pipeline.stages.route import teach_router
from pvray.routing.ensemble import STANDBYS
from pvray.storage import Location

_LIBRARIES = ("ray", "numpy", "pvlib", "torch", "scikit-learn", "lightgbm", "xgboost", "catboost")
_BUILDS = ("", "-cpu", "-cu12", "-cu13")  # XGBoost has a distribution for each


def train(
    experiment: Experiment,
    dataset: Dataset,
    validation: Validation,
    winners: Sequence[Recipe],
    executor: Executor,
    progress: Progress,
) -> Bundle:
    """Return the run's bundle, having done whatever it still lacked."""
    if experiment.router.policy in (None, "team"):
        winners = [*winners, *specialists(winners, dataset.spec.layout)]
    recipes = with_standbys(winners)
    folds = [FoldFit(recipe, fold, validation.file(recipe, fold)) for recipe in winners for fold in validation.folds]
    parts = [
        fit for until in dataset.fit_times() for recipe in recipes for fit in PartFit.all_of(recipe, dataset, until)
    ]
    left_out = left_out_fits(winners, dataset, validation)
    fits: list[Fit] = [*parts, *folds, *left_out]
    groups = groups_of(experiment, {name: plant.site for name, plant in dataset.plants.items()}, dataset.test_from)
    key = dataset.key(list(dataset.plants), [fit.file.name for fit in fits], experiment.router.model_dump(), groups)
    note = dataset.folder.cache / "bundles" / key
    described = {
        plant.id: experiment.described(plant).with_conventions(dataset.plants[plant.id].conventions)
        for plant in experiment.plants
        if plant.id in dataset.plants
    }
    provenance = Provenance.of(experiment, str(dataset.folder.root), dataset.plants)
    if note.exists() and (dataset.folder.bundle / "manifest.json").exists():
        bundle = Bundle.open(dataset.folder.bundle)
        if bundle.version == note.read_bytes().decode():
            progress.advance(1, f"{len(bundle.manifest.router.members)} members")
            # The key holds the data and not its place, so the files may have moved since.
            plants = {n: p.model_copy(update={"described": described[n]}) for n, p in bundle.manifest.plants.items()}
            if earlier := bundle.manifest.provenance:  # a run folder that has moved keeps its version
                provenance = provenance.model_copy(update={"run_folder": earlier.run_folder})
            present = bundle.manifest.model_copy(update={"plants": plants, "provenance": provenance})
            return bundle if present == bundle.manifest else _written(present, bundle.blobs, dataset, note)

    failures = complete(fits, DataLoader(dataset, validation), experiment, executor, progress)
    winners = [recipe for recipe in winners if recipe.name not in failures]
    if all(recipe.specialty for recipe in winners) or set(failures) & set(STANDBYS):
        raise UserError("There are too few members left to forecast with, for the reasons above.")

    progress.stage("Route")
    left_out = [fit for fit in left_out if fit.recipe in winners]
    as_new = forecast_as_new(winners, left_out, dataset, validation, experiment.cleaning)
    router, totals, references = teach_router(experiment, validation, winners, as_new, groups, executor.cpus)
    progress.advance(0.8, f"policy {router.plan.policy}")
    manifest = Manifest(
        name=experiment.name,
        libraries={"pvray": __version__} | _library_versions(),
        trained_until=datetime.fromtimestamp(dataset.test_from, UTC),
        task=_with_history(experiment.task, winners),
        cleaning=experiment.cleaning,
        spec=dataset.spec,
        plants={
            name: StoredPlant(
                described=described[name],
                neighbours=tuple(other.site.id for other in dataset.neighbours(name)),
                reference_errors=references.get(name, {}),
                **plant.model_dump(include={"site", "data_hash", "observed", "forecast", "perfect_weather", "sizes"}),
            )
            for name, plant in dataset.plants.items()
        },
        members=stored_members(with_standbys(winners), dataset, dataset.test_from),
        router=router.plan,
        router_files=dataset.folder.blobs.put(router.dump()),
        scenarios=Scenarios.learn(validation.windows),
        totals=totals,
        provenance=provenance,
        sizes_new_plants=True,
    )
    manifest = with_examples(with_references(manifest, dataset, executor), dataset, executor)
    bundle = _written(manifest, dataset.folder.blobs, dataset, note)
    progress.advance(1, f"policy {router.plan.policy}")
    return bundle


def _library_versions() -> dict[str, str]:
    return {
        name: found.version for name in _LIBRARIES for build in _BUILDS for found in distributions(name=name + build)
    }


def complete_refits(
    experiment: Experiment,
    dataset: Dataset,
    validation: Validation,
    bundle: Bundle,
    executor: Executor,
    progress: Progress,
) -> None:
    """Do the backtest's refits again where the cache has lost them."""
    recipes = [member.recipe for member in bundle.manifest.members.values()]
    fits = [fit for until in dataset.fit_times()[1:] for r in recipes for fit in PartFit.all_of(r, dataset, until)]
    if fits and (failures := complete(fits, DataLoader(dataset, validation), experiment, executor, progress)):
        raise UserError(f"The backtest cannot refit {', '.join(failures)}. Use `pvray run` to go on without.")


def _written(manifest: Manifest, blobs: Blobs, dataset: Dataset, note: Location) -> Bundle:
    dataset.folder.refitted.remove()  # it was made from the bundle that this one replaces
    write_bundle(dataset.folder.bundle, manifest, blobs)
    bundle = Bundle.open(dataset.folder.bundle)
    note.write_bytes(bundle.version.encode())
    return bundle


def _with_history(task: Task, winners: Sequence[Recipe]) -> Task:
    """Whoever forecasts with the bundle reads from its task how much history to bring."""
    if any(recipe.family == CHRONOS for recipe in winners):
        return task.model_copy(update={"history": timedelta(seconds=CONTEXT_SECONDS)})
    return task


def with_standbys(winners: Sequence[Recipe]) -> list[Recipe]:
    names = {recipe.name for recipe in winners}
    standbys = (get_family(name) for name in STANDBYS if name not in names)
    return [*winners, *(Recipe(family=f.name, settings=f.configure({}).model_dump(mode="json")) for f in standbys)]


def complete(
    fits: Sequence[Fit], loader: DataLoader, experiment: Experiment, executor: Executor, progress: Progress
) -> dict[str, str]:
    """Do the fits that are not done yet. Return the members that failed, having reported them."""
    failures = executor.fit(sorted(fits, key=_turn), loader, experiment.training.replicas, progress)
    for family, reason in failures.items():
        progress.warn(f"{family} failed in training and is left out: {reason}")
    fits_done(progress, len(fits), len(fits))
    return failures


def stored_members(recipes: Sequence[Recipe], dataset: Dataset, until: int) -> dict[str, StoredMember]:
    members = {}
    for recipe in recipes:
        fits = PartFit.all_of(recipe, dataset, until)
        models = {fit.part: fit.result() for fit in fits if not fit.without_neighbours}
        twin = next((fit.result() for fit in fits if fit.without_neighbours), None)
        plants = {part: model for part, model in models.items() if part is not None and model}
        members[recipe.name] = StoredMember(
            recipe=recipe, fleet=models.get(None), fleet_without_neighbours=twin, plants=plants
        )
    return members


def _turn(fit: Fit) -> tuple[bool, int, str]:
    """Order fits so that the long ones start first, and those on the same windows follow each other."""
    return (False, 0, "") if isinstance(fit, FoldFit) else (fit.part is not None, fit.until, fit.part or "")
