"""`pvray inspect` and `pvray init`."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pvray.cli.output import write_out
from pvray.errors import UserError

if TYPE_CHECKING:
    from pvray.data.parsing.questions import Question
    from pvray.data.survey.inspection import StatedPlant, Survey

TimezoneOption = Annotated[str | None, typer.Option(metavar="ZONE", help="Of the stamps, like Europe/Berlin or UTC+1.")]
PowerColumnOption = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of power or energy.")]
UnitOption = Annotated[str | None, typer.Option(help="W, kW or MW, or for energy Wh, kWh or MWh.")]
PositionOption = Annotated[
    str | None, typer.Option(metavar="LAT,LON", help="The plant's position, to check the clock against the sun.")
]
CapacityOption = Annotated[
    float | None, typer.Option(metavar="KW", help="The plant's capacity, to check the energy against it.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="[FILE:]KEY=VALUE",
        help="Any other key of an experiment's source, like date_order=dmy, for all files or for one.",
    ),
]

QueryOption = Annotated[
    str | None, typer.Option(metavar="SQL", help="For a database's URL in place of a file: the query that reads it.")
]

_FETCH_THE_WEATHER = """
There is no weather forecast, and without one a forecast for tomorrow is little better than today's power.
To fetch one, run init again with --position LAT,LON --weather open-meteo. This sends Open-Meteo the position."""
_QUERY = "query"
_OPTIONS = {
    "sql.url": "the URL",
    "sql.query": "--query",
    "sql": "--query",
    "timezone": "--timezone",
    "power.column": "--power",
    "power.unit": "--unit",
}


def inspect(
    file: Annotated[str, typer.Argument(help="A data file, a folder, a quoted glob, or a database's URL.")],
    timezone: TimezoneOption = None,
    power: PowerColumnOption = None,
    unit: UnitOption = None,
    position: PositionOption = None,
    settings: SetOption = None,
    out: Annotated[str | None, typer.Option(help="Write the table to this .parquet or .csv file.")] = None,
    capacity: CapacityOption = None,
    query: QueryOption = None,
    plant: Annotated[str | None, typer.Option(metavar="ID", help="What :id stands for in the query.")] = None,
) -> None:
    """Say how a file or a query is read and what is wrong with it."""
    from pvray.data.survey.asking import with_keys
    from pvray.data.survey.inspection import survey
    from pvray.experiment.source import Source

    if file.lower().endswith((".yaml", ".yml")):
        raise UserError(f"{file} is an experiment. Inspect one of its data files, or check all with `pvray ingest`.")
    (file,), queries = _with_query([file], query)
    shared, own = _keys([file], timezone, power, unit, settings, queries)
    source, known = with_keys(Source(), shared | own[file]), _known(position, capacity)._replace(id=plant)
    with _naming_options([file]):
        result = survey(file, source, known)
    for line in _report(result):
        print(_printable(line))
    if out:
        _write_table(result, out)
        print(f"\nWrote {out}")


def init(
    files: Annotated[list[str], typer.Argument(help="Files of power or a database's URL, and any files of weather.")],
    timezone: TimezoneOption = None,
    power: PowerColumnOption = None,
    unit: UnitOption = None,
    position: PositionOption = None,
    settings: SetOption = None,
    out: Annotated[str, typer.Option(help="The experiment file to write.")] = "experiment.yaml",
    weather: Annotated[
        str | None, typer.Option(metavar="PROVIDER", help="`open-meteo` fetches forecasts, and sends it the position.")
    ] = None,
    capacity: CapacityOption = None,
    query: QueryOption = None,
    plant: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="What :id stands for in the query; once for each plant.")
    ] = None,
) -> None:
    """Write a commented experiment file from what the data files hold."""
    from pvray.data.survey.draft import draft_experiment, notes_on
    from pvray.data.survey.several import survey_all
    from pvray.experiment.sql import PASSWORD_VARIABLE

    if os.path.lexists(out):
        raise UserError(f"{out}: this file exists already. Delete it, or choose another with --out.")
    if plant and not query:
        raise UserError("--plant says what :id stands for in a --query. A file's plant is named after the file.")
    files, queries = _with_query(files, query)
    (shared, own), known = _keys(files, timezone, power, unit, settings, queries), _known(position, capacity)
    if weather not in (None, "open-meteo"):
        raise UserError(f"--weather {weather}: the provider is open-meteo. Name a weather file beside the power's.")
    if weather and not known.position:
        raise UserError("--weather needs the plant's position. Add it, like --position 48.1,11.6.")
    with _naming_options(files):
        surveys = survey_all(files, shared, own, known, plant or ())
        text = draft_experiment(surveys, os.path.dirname(os.path.abspath(out)), known, weather)
    write_out(out, text.encode())
    for survey in surveys:
        print(_printable(f"{survey.path}: {' + '.join(survey.power) or 'weather'}, from {survey.table.form}"))
        for note in dict.fromkeys(note for found in survey.found for note in notes_on(survey, found, surveys)):
            print(f"  {note}")
    print()
    print(f"Wrote {out}. Add what you know about each plant, then:\n\n  pvray run {out} --out runs/first")
    if any(found.source.sql and found.source.sql.lacks_its_password for each in surveys for found in each.found):
        print(f"\nThe database's password is not in the file. First set it in {PASSWORD_VARIABLE}.")
    if not weather and not any(survey.weather.forecast for survey in surveys):
        print(_FETCH_THE_WEATHER)


def _with_query(files: list[str], query: str | None) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """Put a name in place of the database's URL, which may hold a password, and return the keys that read it."""
    from pvray.experiment.sql import is_database_url

    urls = [file for file in files if is_database_url(file)]
    if query is None and urls:
        raise UserError("A database needs --query, like --query 'select time, kw from readings'.")
    if query is None:
        return files, {}
    if len(urls) > 1:
        raise UserError("--query reads one database. Name one URL, and add the others to the experiment file.")
    url = urls[0] if urls else files[0]
    return [_QUERY if file == url else file for file in files], {_QUERY: {"sql.url": url, "sql.query": query}}


def _keys(
    files: list[str],
    timezone: str | None,
    power: str | None,
    unit: str | None,
    settings: list[str] | None,
    queries: dict[str, dict[str, Any]],
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the keys of `source` that are meant for all files, and those for each."""
    from pvray.data.parsing.units import spelt_unit

    given = {
        "timezone": timezone,
        "power.column": power and _as_typed(power),
        "power.unit": unit and (spelt_unit(unit) or unit),
    }
    shared: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    own: dict[str, dict[str, Any]] = {file: dict(queries.get(file, {})) for file in files}
    prefixes = [(file, f"{name}:") for file in files for name in (file, os.path.basename(file.rstrip("/")))]
    for setting in settings or ():
        meant = {file: prefix for file, prefix in prefixes if setting.startswith(prefix)}
        key, equals, value = setting.removeprefix(next(iter(meant.values()), "")).removeprefix("source.").partition("=")
        if not equals:
            raise UserError(f"--set {setting}: write it as KEY=VALUE, like date_order=dmy.")
        if ":" in key and not key.startswith("where."):
            raise UserError(
                f"--set {setting}: no file is called {key.partition(':')[0]}. Name one of {', '.join(files)}."
            )
        key, value = _as_typed(key), _as_typed(value)
        listed = value.startswith("[") and value.endswith("]")
        for keys in [own[file] for file in meant] or [shared]:
            keys[key] = [item.strip() for item in value[1:-1].split(",")] if listed else value
    return shared, own


def _as_typed(argument: str) -> str:
    """Under an ASCII locale, other letters arrive as undecoded bytes."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def _known(position: str | None, capacity: float | None) -> "StatedPlant":
    from pvray.data.survey.inspection import StatedPlant

    if capacity is not None and not 0 < capacity < 1e9:
        raise UserError(f"--capacity {capacity:g}: write the plant's capacity in kW, like 9.8.")
    return StatedPlant(read_position(position), capacity)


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
def _naming_options(files: list[str]) -> Iterator[None]:
    """Messages name the experiment file's keys; add the options that set them here."""
    from pvray.data.survey.asking import Questions

    try:
        yield
    except Questions as error:
        asked = [(file, question) for file, questions in error.asked.items() for question in questions]
        flags = dict.fromkeys(_flags(file if len(files) > 1 else None, question) for file, question in asked)
        lines = [*(str(question) for _, question in asked), "On the command line, add one from each line:", *flags]
        raise UserError("\n".join(map(_printable, lines))) from None
    except UserError as error:
        keys = dict.fromkeys(key.rstrip(".") for key in re.findall(r"\bsource\.([a-z_.]+)", str(error)))
        options = [_OPTIONS.get(key, f"--set {'where.COLUMN' if key == 'where' else key}=...") for key in keys]
        hint = f"\nOn the command line: {', '.join(options)}" if options else ""
        raise UserError(_printable(str(error)) + hint) from None


def _flags(file: str | None, question: "Question") -> str:
    """Write the answers to a question as options. A zone is mostly the same for all files."""
    values = [a if isinstance(a, str) else a[0] if len(a) == 1 else f"[{','.join(a)}]" for a in question.answers]
    if question.key == "timezone":
        return "  --timezone ZONE"
    if question.key in _OPTIONS and not file:
        options = [f"{_OPTIONS[question.key]} {shlex.quote(value)}" for value in values]
    else:
        key = f"{file}:{question.key}" if file else question.key
        options = [f"--set {shlex.quote(f'{key}={value}')}" for value in values or ["..."]]
    return "  " + "  or  ".join(options[:8]) + "  or another" * (len(options) > 8)


def _report(survey: "Survey") -> Iterator[str]:
    from datetime import timedelta

    from pvray.values import format_duration

    yield f"{survey.path}: {survey.table.form}" + (f" (the first of {survey.files} files)" if survey.files > 1 else "")
    yield f"  time     {', '.join(survey.time)}"
    yield f"  power    {' + '.join(survey.power) or 'none; this is a weather file'}"
    if columns := survey.weather.columns:
        yield f"  weather  {', '.join(f'{name} from {column}' for column, name in columns.items())}"
    if left_out := survey.left_out:
        yield f"  unused   {', '.join(left_out[:20])}" + f" and {len(left_out) - 20} more" * (len(left_out) > 20)
    for found in survey.found:
        first, last = (f"{found.values.index[end]:%Y-%m-%d %H:%M}" for end in (0, -1))
        step = format_duration(timedelta(seconds=found.step))
        yield ""
        yield f"{found.id}: {found.meaning}"
        yield f"  {len(found.values):,} rows, every {step} from {first} to {last} UTC"
        yield from (
            f"  NOT PLAUSIBLE: {finding.message}" for finding in found.findings if finding.kind == "implausible"
        )
        if survey.power:
            power = found.values["power_kw"]
            energy = power.sum() * found.step / 3600
            yield f"  {energy:,.{3 if energy < 1000 else 1}f} kWh, with a peak of {power.max():,.3f} kW"
        for finding in (finding for finding in found.findings if finding.kind != "implausible"):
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
