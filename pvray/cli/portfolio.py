"""`pvray plants` and `pvray scores`."""

import sys
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pvray.cli.data import read_position
from pvray.cli.output import write_out
from pvray.cli.serve import ServedArgument, StateOption, StoreOption
from pvray.errors import UserError

if TYPE_CHECKING:
    from pvray.serving.config import RunPaths

plants = typer.Typer(help="List, add and retire the plants in service, and plan their outages.", no_args_is_help=True)

PlantArgument = Annotated[str, typer.Argument(metavar="ID")]

_WARNINGS_SHOWN = 10


@plants.command("list")
def list_plants(run: ServedArgument, state: StateOption = None, store: StoreOption = None) -> None:
    """List the plants that are in service, or were."""
    from pvray.serving import portfolio

    print(portfolio.plants(_paths(run, state, store)).to_string(index=False))


@plants.command()
def add(
    run: ServedArgument,
    plant: PlantArgument,
    position: Annotated[str | None, typer.Option(metavar="LAT,LON")] = None,
    capacity: Annotated[float | None, typer.Option(metavar="KW")] = None,
    tilt: Annotated[float | None, typer.Option(metavar="DEGREES")] = None,
    azimuth: Annotated[float | None, typer.Option(metavar="DEGREES", help="Clockwise from north.")] = None,
    limit: Annotated[float | None, typer.Option(metavar="KW", help="Of the inverter or of export.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="By default the first plant's.")] = None,
    group: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Beside those whose patterns fit.")] = None,
    path: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Laid out like the first plant's. By default the run's sql, if any."),
    ] = None,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Put a plant in service, or a retired one again."""
    from pvray.data.files.locating import find_files
    from pvray.serving import portfolio
    from pvray.storage import Location

    latitude, longitude = read_position(position) or (None, None)
    stated: dict[str, Any] = {"capacity_kw": capacity, "latitude": latitude, "longitude": longitude, "tilt": tilt}
    stated |= {"azimuth": azimuth, "limit_kw": limit, "timezone": timezone, "groups": group}
    if path:
        find_files(path := str(Location.of(path)))
    keys = {key: value for key, value in stated.items() if value is not None}
    groups = portfolio.add(_paths(run, state, store), plant, keys, path)
    print(f"{plant} is in service" + (f", in {', '.join(groups)}." if groups else "."))


@plants.command()
def retire(run: ServedArgument, plant: PlantArgument, state: StateOption = None, store: StoreOption = None) -> None:
    """Take a plant out of service. Its forecasts, observations and scores stay."""
    from pvray.serving import portfolio

    portfolio.retire(_paths(run, state, store), plant)
    print(f"{plant} is retired.")


@plants.command()
def availability(
    run: ServedArgument,
    plant: PlantArgument,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="On the plant's clock, or with a zone.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME")] = None,
    kw: Annotated[float, typer.Option("--available-kw", metavar="KW", help="What is left of the capacity.")] = 0,
    clear: Annotated[bool, typer.Option("--clear", help="First drop the periods that there are.")] = False,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Show a plant's planned outages and deratings, or add one."""
    from pydantic import ValidationError

    from pvray.experiment.availability import AvailablePeriod
    from pvray.serving import portfolio
    from pvray.values import describe

    given = {key: value for key, value in {"from": start, "to": end}.items() if value is not None}
    try:
        added = [AvailablePeriod.model_validate(given | {"available_kw": kw})] if given or kw else []
    except ValidationError as error:
        raise UserError(f"--{describe(error, AvailablePeriod)}") from None
    periods = portfolio.availability(_paths(run, state, store), plant, added, clear)
    lines = [
        f"{each.start:%Y-%m-%d %H:%M} to {each.end:%Y-%m-%d %H:%M} UTC: {each.available_kw:g} kW" for each in periods
    ]
    print("\n".join(lines) or f"{plant} has its whole capacity at all times.")


def scores(
    run: ServedArgument,
    first: Annotated[datetime, typer.Option("--from", formats=["%Y-%m-%d"], metavar="DATE", help="The first day.")],
    last: Annotated[datetime, typer.Option("--to", formats=["%Y-%m-%d"], metavar="DATE", help="The last day.")],
    prices: Annotated[str | None, typer.Option(metavar="FILE", help="Per MWh of error: time, long and short.")] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="A .csv or .parquet file.")] = None,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Score the forecasts that were delivered, by plant and group, and with prices say what their errors cost."""
    from pvray.data.files.csv_safety import csv_safe
    from pvray.serving import portfolio

    if out and not out.lower().endswith((".csv", ".parquet")):
        raise UserError(f"--out {out}: the name must end in .parquet or .csv.")
    table, warnings = portfolio.scores(_paths(run, state, store), first.date(), last.date(), prices)
    print(table.to_string(index=False, na_rep="", float_format=lambda value: f"{value:,.3f}"))
    for warning in warnings[:_WARNINGS_SHOWN]:
        print(warning, file=sys.stderr)
    if len(warnings) > _WARNINGS_SHOWN:
        print(f"There are {len(warnings) - _WARNINGS_SHOWN:,} more such warnings.", file=sys.stderr)
    if out:
        as_text = out.lower().endswith(".csv")
        write_out(out, csv_safe(table).to_csv(index=False).encode() if as_text else table.to_parquet(index=False))


def _paths(run: str, state: str | None, store: str | None) -> "RunPaths":
    from pvray.serving.config import RunPaths

    return RunPaths.of(run, state, store)
