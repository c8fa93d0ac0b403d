"""Survey the files of one experiment, with keys that are meant for all of them or for one."""

from collections.abc import Mapping, Sequence
from typing import Any

from pvray.data.files.locating import find_files
from pvray.data.files.opening import all_tables, has_sheet
from pvray.data.parsing.questions import Question
from pvray.data.survey.asking import Questions, with_keys
from pvray.data.survey.inspection import StatedPlant, Survey, survey
from pvray.experiment.source import Source

Keys = Mapping[str, Any]

_OF_A_METER = ("interval_label", "ignore_offsets")
"""A format for weather settles these itself."""


def survey_all(
    paths: Sequence[str], shared: Keys, own: Mapping[str, Keys], known: StatedPlant, ids: Sequence[str] = ()
) -> list[Survey]:
    """A shared key that names a column or a sheet holds for the files that have it, or for all if none does.

    A query is surveyed once for each of the plants' `ids`.
    """
    fitting = {
        key: [path for path in paths if len(paths) == 1 or "sql.url" in own.get(path, {}) or _fits(path, key, shared)]
        for key in shared
    }
    surveys: dict[str, list[Survey]] = {}
    asked: dict[str, list[Question]] = {}
    # A file of stations may have one for each plant, so what raises doubts is tried again once the plants are known.
    for _ in range(2):
        plants = [found.id for some in surveys.values() for each in some if each.power for found in each.found]
        for path in (path for path in paths if path not in surveys and (plants or path not in asked)):
            keys = {key: value for key, value in shared.items() if path in (fitting[key] or paths)}
            source = with_keys(Source(), keys | dict(own.get(path, {})))
            stated = [known._replace(id=plant) for plant in ids] if source.sql and ids else [known]
            try:
                surveys[path] = [survey(path, source, each, plants=plants) for each in stated]
                asked.pop(path, None)
            except Questions as questions:
                asked |= questions.asked
    if asked:
        raise Questions(asked)
    return [each for path in paths for each in surveys[path]]


def _fits(path: str, key: str, keys: Keys) -> bool:
    value, (outer, _, inner) = keys[key], key.partition(".")
    if outer not in ("where", "time", "issued_at", "observed", "forecast", "sheet", *_OF_A_METER):
        return True
    layout = with_keys(Source(), {key: keys[key] for key in ("encoding", "sheet") if key in keys})
    file = find_files(path)[0]
    if outer == "sheet":
        return has_sheet(file, layout)
    if outer in _OF_A_METER:
        return all_tables(file, layout)[0].stated.weather is None
    names = [inner] if outer == "where" else value if isinstance(value, list) else [value]
    return any(all(map(table.has, names)) for table in all_tables(file, layout))
