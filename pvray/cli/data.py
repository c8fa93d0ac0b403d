"""`pvray inspect` and `pvray init`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pvray.cli.output import write_out
from pvray.errors import UserError

if TYPE_CHECKING:
    from pvray.data.survey.inspection import Survey
    from pvray.experiment.source import Source

Timezone = Annotated[str | None, typer.Option(metavar="ZONE", help="Of the stamps, like Europe/Berlin or UTC+1.")]
PowerColumn = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of power or energy.")]
Unit = Annotated[str | None, typer.Option(help="W, kW or MW, or for energy Wh, kWh or MWh.")]
Position = Annotated[
    str | None, typer.Option(metavar="LAT,LON", help="The plant's position, to check the clock against the sun.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any other key of an experiment's source, like date_order=dmy."),
]

_FETCH_THE_WEATHER = """
There is no weather forecast, and without one a forecast for tomorrow is little better than today's power.
To fetch one, run init again with --position LAT,LON --weather open-meteo. This sends Open-Meteo the position."""
_OPTIONS = {"timezone": "--timezone", "power.column": "--power", "power.unit": "--unit"}


def inspect(
    file: Annotated[str, typer.Argument(help="A data file, a folder or a quoted glob.")],
    timezone: Timezone = None,
    power: PowerColumn = None,
    unit: Unit = None,
    position: Position = None,
    settings: Settings = None,
    out: Annotated[str | None, typer.Option(help="Write the table to this .parquet or .csv file.")] = None,
) -> None:
    """Say how a file is read and what is wrong with it."""
    from pvray.data.survey.inspection import survey

    with _naming_options():
        result = survey(file, _source(timezone, power, unit, settings), read_position(position))
    for line in _report(result):
        print(_printable(line))
    if out:
        _write_table(result, out)
        print(f"\nWrote {out}")


def init(
    files: Annotated[list[str], typer.Argument(help="Files of power, and any of weather.")],
    timezone: Timezone = None,
    power: PowerColumn = None,
    unit: Unit = None,
    position: Position = None,
    settings: Settings = None,
    out: Annotated[str, typer.Option(help="The experiment file to write.")] = "experiment.yaml",
    weather: Annotated[
        str | None, typer.Option(metavar="PROVIDER", help="`open-meteo` fetches forecasts, and sends it the position.")
    ] = None,
) -> None:
    """Write a commented experiment file from what the data files hold."""
    from pvray.data.survey.draft import draft_experiment
    from pvray.data.survey.inspection import survey

    if os.path.lexists(out):
        raise UserError(f"{out}: this file exists already. Delete it, or choose another with --out.")
    source, place = _source(timezone, power, unit, settings), read_position(position)
    if weather not in (None, "open-meteo"):
        raise UserError(f"--weather {weather}: the provider is open-meteo. Name a weather file beside the power's.")
    if weather and not place:
        raise UserError("--weather needs the plant's position. Add it, like --position 48.1,11.6.")
    with _naming_options():
        surveys = [survey(file, source, place, weather_too=len(files) > 1) for file in files]
        text = draft_experiment(surveys, os.path.dirname(os.path.abspath(out)), place, weather)
    write_out(out, text.encode())
    print(f"Wrote {out}. Add what you know about each plant, then:\n\n  pvray run {out} --out runs/first")
    if not weather and not any(survey.weather for survey in surveys):
        print(_FETCH_THE_WEATHER)


def _source(timezone: str | None, power: str | None, unit: str | None, settings: list[str] | None) -> "Source":
    from pydantic import ValidationError

    from pvray.data.parsing.units import spelt_unit
    from pvray.experiment.source import Source
    from pvray.values import describe

    pairs: dict[str, Any] = {
        "timezone": timezone,
        "power.column": power,
        "power.unit": unit and (spelt_unit(unit) or unit),
    }
    for setting in settings or ():
        key, equals, value = setting.removeprefix("source.").partition("=")
        if not equals:
            raise UserError(f"--set {setting}: write it as KEY=VALUE, like date_order=dmy.")
        listed = value.startswith("[") and value.endswith("]")
        pairs[key] = [item.strip() for item in value[1:-1].split(",")] if listed else value
    keys: dict[str, Any] = {}
    for key, value in sorted(pairs.items()):
        outer, _, inner = key.partition(".")
        if value is not None:
            siblings = keys[outer] if isinstance(keys.get(outer), dict) else {}
            keys[outer] = siblings | {inner: value} if inner else value
    try:
        return Source.model_validate(keys)
    except ValidationError as error:
        raise UserError(describe(error, Source)) from None


def read_position(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        latitude, longitude = map(float, text.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    except ValueError:
        pass
    raise UserError(f"--position {text}: write the latitude and longitude in degrees, like 48.1,11.6.")


@contextmanager
def _naming_options() -> Iterator[None]:
    """Messages name the experiment file's keys; add the options that set them here."""
    import re

    try:
        yield
    except UserError as error:
        keys = dict.fromkeys(key.rstrip(".") for key in re.findall(r"\bsource\.([a-z_.]+)", str(error)))
        options = [_OPTIONS.get(key, f"--set {'where.COLUMN' if key == 'where' else key}=...") for key in keys]
        hint = f"\nOn the command line: {', '.join(options)}" if options else ""
        raise UserError(_printable(str(error)) + hint) from None


def _report(survey: "Survey") -> Iterator[str]:
    from datetime import timedelta

    from pvray.values import format_duration

    yield f"{survey.path}: {survey.table.form}" + (f" (the first of {survey.files} files)" if survey.files > 1 else "")
    yield f"  time     {', '.join(survey.time)}"
    yield f"  power    {' + '.join(survey.power) or 'none; this is a weather file'}"
    if survey.weather:
        yield f"  weather  {', '.join(f'{name} from {column}' for name, column in survey.weather.items())}"
    for found in survey.found:
        first, last = (f"{found.values.index[end]:%Y-%m-%d %H:%M}" for end in (0, -1))
        step = format_duration(timedelta(seconds=found.step))
        yield ""
        yield f"{found.id}: {found.meaning}"
        yield f"  {len(found.values):,} rows, every {step} from {first} to {last} UTC"
        if survey.power:
            power = found.values["power_kw"]
            energy = power.sum() * found.step / 3600
            yield f"  {energy:,.{3 if energy < 1000 else 1}f} kWh, with a peak of {power.max():,.3f} kW"
        for finding in found.findings:
            yield f"  {finding.kind:<15}{f'{finding.rows:,}' if finding.rows else '':>8}  {finding.message}"


def _printable(text: str) -> str:
    """Keep a file's control characters from reaching the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _write_table(survey: "Survey", out: str) -> None:
    import pandas as pd

    from pvray.data.files.csv_safety import csv_safe

    if not out.lower().endswith((".parquet", ".csv")):
        raise UserError(f"--out {out}: the name must end in .parquet or .csv.")
    if os.path.exists(out) and os.path.exists(survey.table.name) and os.path.samefile(out, survey.table.name):
        raise UserError(f"--out {out}: that is the file being read. Choose another name.")
    table = pd.concat({found.id: found.values for found in survey.found}, names=["plant"]).reset_index()
    table = table if len(survey.found) > 1 else table.drop(columns="plant")
    as_text = out.lower().endswith(".csv")
    write_out(out, csv_safe(table).to_csv(index=False).encode() if as_text else table.to_parquet(index=False))
