"""Write a commented experiment file from what surveys of the data found."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import yaml

from pvray.data.survey.inspection import Found, StatedPlant, Survey
from pvray.data.survey.origin import why_measured
from pvray.errors import UserError

_TASK = """\
task:
  every: 1h       # a forecast is issued this often
  horizon: {horizon:<6} # and reaches this far
{resolution}  # For day-ahead bids, replace every and horizon with:
  # issue_at: "10:00"
  # covers: next_day

search:
  preset: fast    # fast, balanced or best
"""
_SITE = """\
    # What you leave out here is estimated from the history. True values are better.
    # tilt: 30
    # azimuth: 180    # clockwise from north
"""
_UNKNOWN_ORIGIN = "The weather is known only up to each issue time. If it is a forecast, rename observed to forecast."
_NO_ISSUE_TIMES = "With no issued_at, a weather forecast counts as always available, which flatters long horizons."
_SQLITE = "sqlite:///"
_WORTH_A_NOTE = (
    "clock", "interval_label", "choice", "zone", "implausible", "capacity", "leak", "unit_change", "totals",
    "export_limit",
)  # fmt: skip


def draft_experiment(surveys: Sequence[Survey], folder: str, known: StatedPlant, provider: str | None = None) -> str:
    """Return the text of an experiment file that is to lie in `folder`."""
    plants = [(survey, found) for survey in surveys if survey.power for found in survey.found]
    stations = [survey for survey in surveys if not survey.power]
    if not plants:
        raise UserError(f"{surveys[0].path}: this is weather without power. Name the plant's own file as well.")
    lines = ["# Paths are relative to this file. `pvray inspect FILE` says how a file is read.", "", "plants:"]
    used: Counter[str] = Counter()
    for survey, found in plants:
        name = "".join(filter(str.isprintable, found.id)).strip(". ")[:56] or "plant"
        used[name] += 1
        lines += _plant(name if used[name] == 1 else f"{name}-{used[name]}", survey, found, folder, known)
        lines += _layout(survey, found, surveys, folder)
    if stations or provider:
        lines += ["", "source:", "  weather:", *_stations(stations, surveys, folder)]
    if provider:
        lines.append(f"    - provider: {provider}   # free for non-commercial use")
    # Two days of finer steps would tell no more than the hourly weather does, at many times the cost.
    coarsened = (
        provider and min(found.step for _, found in plants) < 900 and max(found.step for _, found in plants) <= 900
    )
    task = _TASK.format(horizon="48h" if provider else "4h", resolution="  resolution: 15min\n" if coarsened else "")
    return "\n".join([*lines, "", task])


def notes_on(survey: Survey, found: Found, surveys: Sequence[Survey]) -> list[str]:
    """Say what was chosen, left out or found doubtful in a file."""
    notes = [f"Read as {found.meaning}.", *(f.message for f in found.findings if f.kind in _WORTH_A_NOTE)]
    if left_out := survey.left_out:
        more = f" and {len(left_out) - 20} more" * (len(left_out) > 20)
        notes.append(f"Columns left out: {', '.join(left_out[:20])}{more}.")
    plants = [each for other in surveys if other.power for each in other.found]
    if survey.weather.columns and (reason := why_measured(survey, found, plants)):
        advice = "Move it to observed" if survey.weather.forecast else "Keep it under observed"
        notes.append(f"The weather looks measured, not forecast: {reason}. {advice}: as a forecast it is a leak.")
    elif survey.weather.forecast and not found.source.issued_at:
        notes.append(_NO_ISSUE_TIMES)
    elif survey.weather.observed:
        notes.append(_UNKNOWN_ORIGIN)
    return ["".join(letter if letter.isprintable() else " " for letter in note) for note in notes]


def _plant(name: str, survey: Survey, found: Found, folder: str, known: StatedPlant) -> list[str]:
    lines = [f"  - id: {_inline(name)}"]
    if not found.source.sql:
        lines.append(f"    path: {_inline(_relative(survey.path, folder))}")
    timezone = found.source.timezone
    lines.append(f"    timezone: {_inline(timezone)}" if timezone else "    # timezone: Europe/Berlin")
    latitude, longitude = known.position or (48.1, 11.6)
    mark = "" if known.position else "# "
    lines += [f"    {mark}latitude: {latitude}", f"    {mark}longitude: {longitude}"]
    lines.append(f"    capacity_kw: {known.capacity_kw}" if known.capacity_kw else "    # capacity_kw: 10")
    return [*lines, *_SITE.splitlines(), "    source:"]


def _stations(stations: Sequence[Survey], surveys: Sequence[Survey], folder: str) -> list[str]:
    lines = []
    for station in stations:
        found = station.found[0]
        if len(station.found) > 1:  # one for each plant
            where = {key: ("{id}",) if value == (found.id,) else value for key, value in found.source.where.items()}
            found = replace(found, source=found.source.model_copy(update={"where": where}))
        lines += [f"    - path: {_inline(_relative(station.path, folder))}", *_layout(station, found, surveys, folder)]
    return lines


def _layout(survey: Survey, found: Found, surveys: Sequence[Survey], folder: str) -> list[str]:
    keys: dict[str, Any] = {"time": list(survey.time)}
    keys |= found.source.model_dump(mode="json", exclude_defaults=True, exclude={"observed", "forecast"})
    if found.source.sql and found.source.sql.url.startswith(_SQLITE):
        keys["sql"]["url"] = _SQLITE + _relative(found.source.sql.url.removeprefix(_SQLITE), folder)
    if found.label and "interval_label" not in keys:
        keys["interval_label"] = found.label
    lines = [f"      {key}: {_inline(_unlisted(value))}" for key, value in keys.items()]
    for key, variables in survey.weather._asdict().items():
        lines += [f"      {key}:"] * bool(variables)
        for name, variable in variables.items():
            given = variable.model_dump(exclude_defaults=True)
            lines.append(f"        {_inline(name)}: {_inline(given if len(given) > 1 else variable.column)}")
    return lines + [f"      # {note}" for note in notes_on(survey, found, surveys)]


def _unlisted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unlisted(item) for key, item in value.items()}
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _inline(value: object) -> str:
    """Write a value on one line, quoted so that no text from a file can become a key."""
    text = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, sort_keys=False, width=2**30)
    if "\n" in text.strip():
        text = yaml.safe_dump([value], default_flow_style=True, default_style='"', width=2**30)
    return text.strip()[1:-1]


def _relative(path: str, folder: str) -> str:
    if "://" in path:
        return path
    relative = os.path.relpath(path, folder)
    return os.path.abspath(path) if relative.count("..") > 2 else relative
