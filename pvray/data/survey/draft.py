"""Write a commented experiment file from what surveys of the data found."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import yaml

from pvray.data.survey.inspection import Found, Survey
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
    # capacity_kw: 10
    # tilt: 30
    # azimuth: 180    # clockwise from north
"""
_WEATHER = "known up to the issue time; rename to `forecast` if these columns are forecasts"


def draft_experiment(
    surveys: Sequence[Survey], folder: str, position: tuple[float, float] | None, provider: str | None = None
) -> str:
    """Return the text of an experiment file that is to lie in `folder`."""
    plants = [(survey, found) for survey in surveys if survey.power for found in survey.found]
    stations = [survey for survey in surveys if not survey.power]
    if not plants:
        raise UserError(f"{surveys[0].path}: this is weather without power. Name the plant's own file as well.")
    for survey in surveys:
        if any(finding.kind == "timezone" for found in survey.found for finding in found.findings):
            raise UserError(f"{survey.path}: the stamps name no time zone. Set source.timezone, like Europe/Berlin.")
    lines = ["# Paths are relative to this file. `pvray inspect FILE` says how a file is read.", "", "plants:"]
    used: Counter[str] = Counter()
    for survey, found in plants:
        name = "".join(filter(str.isprintable, found.id)).strip(". ")[:56] or "plant"
        used[name] += 1
        lines += _plant(name if used[name] == 1 else f"{name}-{used[name]}", survey, found, folder, position)
    if stations or provider:
        lines += ["", "source:", "  weather:"]
        for station in stations:
            lines += [f"    - path: {_inline(_relative(station.path, folder))}", *_layout(station, station.found[0])]
    if provider:
        lines.append(f"    - provider: {provider}   # free for non-commercial use")
    # Two days of finer steps would tell no more than the hourly weather does, at many times the cost.
    coarsened = (
        provider and min(found.step for _, found in plants) < 900 and max(found.step for _, found in plants) <= 900
    )
    task = _TASK.format(horizon="48h" if provider else "4h", resolution="  resolution: 15min\n" if coarsened else "")
    return "\n".join([*lines, "", task])


def _plant(name: str, survey: Survey, found: Found, folder: str, position: tuple[float, float] | None) -> list[str]:
    lines = [f"  - id: {_inline(name)}", f"    path: {_inline(_relative(survey.path, folder))}"]
    timezone = found.source.timezone
    lines.append(f"    timezone: {_inline(timezone)}" if timezone else "    # timezone: Europe/Berlin")
    latitude, longitude = position or (48.1, 11.6)
    lines += [f"    {'' if position else '# '}{key}" for key in (f"latitude: {latitude}", f"longitude: {longitude}")]
    lines += [*_SITE.splitlines(), "    source:", *_layout(survey, found)]
    notes = [f"Read as {found.meaning}.", *(f.message for f in found.findings if f.kind in ("clock", "interval_label"))]
    return lines + [f"      # {note}" for note in notes]


def _layout(survey: Survey, found: Found) -> list[str]:
    keys = {"time": list(survey.time)} | found.source.model_dump(mode="json", exclude_defaults=True)
    keys.pop("observed", None)
    lines = [f"      {key}: {_inline(_unlisted(value))}" for key, value in keys.items()]
    if survey.weather and "forecast" not in keys:
        lines.append("      forecast:" if found.source.issued_at else f"      observed:   # {_WEATHER}")
        for name, column in survey.weather.items():
            # Open-Meteo's radiation is the mean of the hour before its stamp, and its other variables are instants.
            ending = "utc_offset_seconds" in survey.table.notes and re.search(r"(radiation|irradiance)\b", column)
            lines.append(
                f"        {name}: {_inline({'column': column, 'interval_label': 'ending'} if ending else column)}"
            )
    return lines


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
