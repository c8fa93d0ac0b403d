"""The `pvray` command. Commands import what they need when they run, so `--help` answers at once."""

import io
import os
import sys
import threading
from collections.abc import Callable
from typing import Annotated

import typer

from pvray import __version__
from pvray.cli import compare, data, forecast, portfolio, serve, stages
from pvray.cluster.loopback import return_home
from pvray.errors import ServerLost, UserError

_INTERRUPTED = 130
_EXIT_SECONDS = 10

app = typer.Typer(
    help="Forecast photovoltaic power on Ray. Start with `pvray demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pvray {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


command: Callable[..., None]
for command in (stages.demo, data.inspect, data.init, forecast.models):
    app.command(rich_help_panel="Start")(command)

for name, last, summary in (
    ("run", "report", "Run every stage. Run it again to resume."),
    ("ingest", "ingest", "Read, check and prepare the plants."),
    ("tune", "tune", "Search the model families."),
    ("train", "train", "Fit the winners and the router, and write the bundle."),
    ("backtest", "backtest", "Forecast the test period and score it."),
    ("report", "report", "Write report.html."),
):
    app.command(name, help=summary, rich_help_panel="Train")(stages.stage_command(last))  # type: ignore[arg-type]
for command in (stages.cluster, stages.submit, stages.refit, compare.compare):
    app.command(rich_help_panel="Train")(command)

for command in (forecast.forecast, forecast.explain):
    app.command(rich_help_panel="Forecast")(command)

for command in (serve.serve, serve.promote, serve.rollback, serve.copy_store, portfolio.scores):
    app.command(rich_help_panel="Serve")(command)
app.add_typer(portfolio.plants, name="plants", rich_help_panel="Serve")


def main() -> None:
    return_home()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack the letters of a column or a plant
    try:
        app(prog_name="pvray")
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except ServerLost as error:
        print(error, file=sys.stderr)
        _limit_exit(1)
        sys.exit(1)
    except SystemExit as ended:
        if ended.code == _INTERRUPTED:
            _limit_exit(_INTERRUPTED)
        raise


def _limit_exit(status: int) -> None:
    """Ctrl-C in the middle of a library's queue, such as TensorBoard's, can leave its exit hook waiting for ever."""
    timer = threading.Timer(_EXIT_SECONDS, os._exit, [status])
    timer.daemon = True
    timer.start()
    sys.stdout.flush()
