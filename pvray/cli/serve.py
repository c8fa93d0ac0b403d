"""`pvray serve`, `promote` and `rollback`."""

import os
import sys
from typing import Annotated

import typer

ServedArgument = Annotated[str, typer.Argument(help="The run in service, as `pvray serve` got it.")]
StateOption = Annotated[
    str | None,
    typer.Option(metavar="FOLDER", help="Keep observations, forecasts and served bundles here, not in RUN/serving."),
]
StoreOption = Annotated[
    str | None, typer.Option(metavar="URL", help="postgresql://... in place of SQLite. By default PVRAY_STORE.")
]


def serve(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run folders or bundles.")],
    host: Annotated[str, typer.Option(help="Any but loopback needs a key in PVRAY_API_KEY.")] = "127.0.0.1",
    port: int = 8000,
    state: StateOption = None,
    replicas: Annotated[int, typer.Option(min=1, help="Processes that answer requests.")] = 1,
    memory_mb: Annotated[int, typer.Option(min=1, help="The stored size of the models that a replica holds.")] = 1024,
    member_timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Then others take its place.")] = 10,
    live: Annotated[bool, typer.Option("--live", help="Issue every plant's forecast at the task's times.")] = False,
    outbox: Annotated[str | None, typer.Option(metavar="PLACE", help="Write each live forecast here as CSV.")] = None,
    retrain: Annotated[str | None, typer.Option(metavar="PERIOD", help="Retrain this often, like 7d.")] = None,
    retain: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="Keep forecasts this long, or forever. A new store has 90d.")
    ] = None,
    store: StoreOption = None,
    dashboard: Annotated[bool, typer.Option(help="Ray's dashboard, which takes memory.")] = True,
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve on this Ray cluster, from one of its nodes.")
    ] = None,
) -> None:
    """Serve forecasts over HTTP, and with --live issue them unattended."""
    if store:
        _leave_the_command_line(store)
    from pvray.api import serve

    serve(
        *runs,
        host=host,
        port=port,
        state=state,
        replicas=replicas,
        memory_mb=memory_mb,
        member_timeout=member_timeout,
        live=live,
        outbox=outbox,
        retrain=retrain,
        retain=retain,
        store=store,
        dashboard=dashboard,
        address=address,
    )


def promote(
    new: Annotated[str, typer.Argument(help="The run folder or bundle to put in service.")],
    to: Annotated[str, typer.Option(metavar="RUN", help="The run in service, as `pvray serve` got it.")],
    force: Annotated[bool, typer.Option("--force", help="Do not compare it with the present bundle.")] = False,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Put a new bundle in service without a restart, if it is no worse on recent data."""
    from pvray.serving import promotion
    from pvray.serving.config import RunPaths

    print(promotion.promote(RunPaths.of(to, state, store), new, force))


def rollback(run: ServedArgument, state: StateOption = None, store: StoreOption = None) -> None:
    """Return to the bundle that was in service before."""
    from pvray.serving import promotion
    from pvray.serving.config import RunPaths

    print(promotion.roll_back(RunPaths.of(run, state, store)))


def copy_store(
    run: ServedArgument,
    store: Annotated[str, typer.Option(metavar="URL", envvar="PVRAY_STORE", help="The postgresql://... to copy to.")],
    state: StateOption = None,
    new_state: Annotated[
        str | None, typer.Option(metavar="PLACE", help="Copy the bundles here, for a server with this --state.")
    ] = None,
) -> None:
    """Copy a stopped server's SQLite store to PostgreSQL."""
    from pvray.serving import promotion

    print(promotion.copy_store(run, state, store, new_state))


def _leave_the_command_line(store: str) -> None:
    """Start again with the URL in the environment, since Ray logs its driver's command line and `ps` shows it."""
    words = [
        word for whole in sys.orig_argv for word in (whole.split("=", 1) if whole.startswith("--store=") else [whole])
    ]
    if store in words and (at := words.index(store)) and words[at - 1] == "--store":
        del words[at - 1 : at + 1]
        os.execve(sys.executable, [sys.executable, *words[1:]], os.environ | {"PVRAY_STORE": store})
