"""`pvray serve`, `promote` and `rollback`."""

from typing import Annotated

import typer

State = Annotated[
    str | None,
    typer.Option(metavar="FOLDER", help="Keep observations, forecasts and served bundles here, not in RUN/serving."),
]


def serve(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run folders or bundles.")],
    host: Annotated[str, typer.Option(help="Any but loopback needs a key in PVRAY_API_KEY.")] = "127.0.0.1",
    port: int = 8000,
    state: State = None,
    replicas: Annotated[int, typer.Option(min=1, help="Processes that answer requests.")] = 1,
    memory_mb: Annotated[int, typer.Option(min=1, help="The stored size of the models that a replica holds.")] = 1024,
    member_timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Then others take its place.")] = 10,
) -> None:
    """Serve forecasts over HTTP."""
    from pvray.api import serve

    serve(
        *runs, host=host, port=port, state=state, replicas=replicas, memory_mb=memory_mb, member_timeout=member_timeout
    )


def promote(
    new: Annotated[str, typer.Argument(help="The run folder or bundle to put in service.")],
    to: Annotated[str, typer.Option(metavar="RUN", help="The run in service, as `pvray serve` got it.")],
    force: Annotated[bool, typer.Option("--force", help="Do not compare it with the present bundle.")] = False,
    state: State = None,
) -> None:
    """Put a new bundle in service without a restart, if it is no worse on recent data."""
    from pvray.serving import promotion
    from pvray.serving.config import RunPaths

    print(promotion.promote(RunPaths.of(to, state), new, force))


def rollback(
    run: Annotated[str, typer.Argument(help="The run in service, as `pvray serve` got it.")], state: State = None
) -> None:
    """Return to the bundle that was in service before."""
    from pvray.serving import promotion
    from pvray.serving.config import RunPaths

    print(promotion.roll_back(RunPaths.of(run, state)))
