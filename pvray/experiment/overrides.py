"""Changing an experiment's search from the command line or from Python."""

from typing import Any

from pydantic import ValidationError

from pvray.errors import UserError
from pvray.experiment.file import Experiment
from pvray.experiment.learning import Search
from pvray.storage import Location
from pvray.values import describe


def with_search(experiment: Experiment, **given: Any) -> Experiment:
    """Replace the keys of `search` that are not None. A budget in time or in trials replaces the file's other one."""
    changes = {key: value for key, value in given.items() if value is not None}
    if "budget" in changes or "trials" in changes:
        changes = {"budget": None, "trials": None} | changes
    if isinstance(changes.get("families"), str):
        changes["families"] = [name.strip() for name in changes["families"].split(",") if name.strip()]
    if "start_from" in changes:
        changes["start_from"] = str(Location.of(changes["start_from"]))
    try:
        return experiment.model_copy(update={"search": Search.model_validate(experiment.search.model_dump() | changes)})
    except ValidationError as error:
        raise UserError(f"search.{describe(error, Search)}") from None
