"""`pvray run`, its single stages, `demo`, `refit` and `submit`."""

import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from pvray.experiment import Experiment
    from pvray.pipeline.run import Stage

ExperimentArgument = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")]
OutOption = Annotated[
    str, typer.Option(metavar="RUN", help="The run folder: a path, or a URI such as s3://bucket/run.")
]
FamiliesOption = Annotated[str | None, typer.Option(metavar="A,B", help="The families to search, or `all`.")]
MethodOption = Annotated[str | None, typer.Option("--search", metavar="METHOD", help="asha, bayes, tpe or pso.")]
PresetOption = Annotated[str | None, typer.Option(metavar="NAME", help="fast, balanced or best.")]
BudgetOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="The search's time, like 5min. Raise it to extend a search.")
]
TrialsOption = Annotated[int | None, typer.Option(metavar="N", help="The search's number of trials.")]
SeedOption = Annotated[int | None, typer.Option(metavar="N", help="Seeds the search and the models.")]
StartFromOption = Annotated[str | None, typer.Option(metavar="RUN", help="Try this earlier run's winners first.")]
AddressOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="A Ray cluster. By default pvray starts its own.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the results that are in the run folder.")]
StrictOption = Annotated[
    bool, typer.Option("--strict", help="Stop at a plant that cannot be read, in place of skipping it.")
]
MlflowOption = Annotated[
    str | None, typer.Option(metavar="URI", help="Log the run and its trials to MLflow, like sqlite:///mlflow.db.")
]

_NEXT = {"ingest": "tune", "tune": "train", "train": "backtest", "backtest": "report"}


def stage_command(last: "Stage") -> Callable[..., None]:
    """Make the command that runs the stages up to `last`. All but `run` take finished stages as they are."""

    def command(
        context: typer.Context,
        experiment: ExperimentArgument,
        out: OutOption,
        families: FamiliesOption = None,
        search: MethodOption = None,
        preset: PresetOption = None,
        budget: BudgetOption = None,
        trials: TrialsOption = None,
        seed: SeedOption = None,
        start_from: StartFromOption = None,
        address: AddressOption = None,
        overwrite: OverwriteOption = False,
        strict: StrictOption = False,
        refit: Annotated[
            bool, typer.Option("--refit", help="Then fit the members on all the data. Those are what the run serves.")
        ] = False,
        mlflow: MlflowOption = None,
    ) -> None:
        changes = {"families": families, "preset": preset, "budget": budget, "trials": trials, "seed": seed}
        loaded = _load(experiment, strict, method=search, start_from=start_from, **changes)
        searches = any(value is not None for value in (*changes.values(), search, start_from))
        keep_finished = context.info_name != "run" and not searches
        _run(loaded, out, last, address, overwrite, keep_finished, refit, mlflow)
        if last in _NEXT:
            given = changes | {"search": search, "start-from": start_from, "address": address}
            flags = [word for flag, value in given.items() if value is not None for word in (f"--{flag}", str(value))]
            print(f"\nNext: {shlex.join(['pvray', _NEXT[last], experiment, '--out', out, *flags])}")

    return command


def demo(out: OutOption = "runs/demo", overwrite: OverwriteOption = False) -> None:
    """Run the whole job on two real plants that come with the install."""
    from pvray.pipeline.demo import demo_experiment

    _run(demo_experiment(), out, "report", None, overwrite)


def refit(
    run: Annotated[str, typer.Argument(help="A finished run.")],
    out: Annotated[
        str | None, typer.Option(metavar="BUNDLE", help="A new folder for the bundle. By default the run serves it.")
    ] = None,
    address: AddressOption = None,
) -> None:
    """Refit a run's members on all of its data, test period included, for deployment."""
    from pvray.bundle.run_folder import RunFolder
    from pvray.cli.terminal import Terminal
    from pvray.pipeline.run import refit_run
    from pvray.storage import Location

    with Terminal() as terminal:
        refit_run(RunFolder.of(run), Location.of(out) if out else None, address, terminal)
    print(f"\nNext: pvray serve {shlex.quote(out or run)}")


def cluster() -> None:
    """Keep a Ray cluster on this machine until Ctrl-C, for `submit` and `--address`."""
    from pvray.cluster.standing import stand

    stand()


def submit(
    experiment: ExperimentArgument,
    address: Annotated[str, typer.Option(metavar="URL", help="The cluster's dashboard, like http://127.0.0.1:8265.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="The run folder as the cluster sees it. By default ~/pvray-runs/NAME there."),
    ] = None,
    families: FamiliesOption = None,
    search: MethodOption = None,
    preset: PresetOption = None,
    budget: BudgetOption = None,
    trials: TrialsOption = None,
    seed: SeedOption = None,
    overwrite: OverwriteOption = False,
    strict: StrictOption = False,
    mlflow: MlflowOption = None,
) -> None:
    """Run an experiment as a Ray job, and follow its log."""
    from urllib.parse import quote

    from pvray.cluster.submit import submit as submit_job
    from pvray.pipeline.preflight import check_experiment
    from pvray.pipeline.supplies import Supplies
    from pvray.storage import Location

    loaded = _load(
        experiment, strict, families=families, method=search, preset=preset, budget=budget, trials=trials, seed=seed
    )
    is_local = all(Location.of(path).is_local for plant in loaded.plants for path in plant.files())
    if is_local and not any(plant.queries() for plant in loaded.plants):  # the rest only the cluster may reach
        check_experiment(loaded, Supplies())
    # A relative path would end up in the job's working directory, which Ray deletes.
    out = out or f"~/pvray-runs/{quote(loaded.name, safe='')}"
    out = out if out.startswith("~") else str(Location.of(out))
    flags = ["--overwrite"] if overwrite else []
    if mlflow:
        flags += ["--mlflow", mlflow]
    raise typer.Exit(submit_job(loaded, address, out, flags, lambda text: print(text, end="", flush=True)))


def _load(file: str, strict: bool, **search: object) -> "Experiment":
    from pvray.experiment import load_experiment
    from pvray.experiment.overrides import with_search

    experiment = with_search(load_experiment(file), **search)
    return experiment.model_copy(update={"strict": True}) if strict else experiment


def _run(
    experiment: "Experiment",
    out: str,
    last: "Stage",
    address: str | None,
    overwrite: bool,
    keep_finished: bool = False,
    refit: bool = False,
    mlflow: str | None = None,
) -> None:
    from pvray.bundle.run_folder import RunFolder
    from pvray.cli.terminal import Terminal, leaderboard_table
    from pvray.pipeline.run import run_stages

    folder = RunFolder.of(out)
    with Terminal() as terminal:
        run_stages(experiment, folder, last, address, overwrite, terminal, keep_finished, refit=refit, mlflow=mlflow)
    if last in ("backtest", "report"):
        terminal.console.print(leaderboard_table(folder.leaderboard()))
    if last == "report":
        terminal.say(f"\nReport: {folder.root / 'report.html'}\nNext:   pvray serve {shlex.quote(out)}")
