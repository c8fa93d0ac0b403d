"""The `pvray` command. Commands import what they need when they run, so `--help` answers at once."""

import sys

import typer

from pvray.errors import UserError

app = typer.Typer(
    help="Forecast photovoltaic power on Ray. Start with `pvray demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)


def main() -> None:
    try:
        app()
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
