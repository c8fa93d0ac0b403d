"""The experiment's groups, as far as their plants could be read."""

from collections.abc import Mapping

import numpy as np

from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.features.schedule import DAY, issue_times
from pvray.site import Site


def groups_of(experiment: Experiment, sites: Mapping[str, Site], test_from: int) -> dict[str, list[str]]:
    """Refuse a group whose plants are not forecast at the same times, since those forecasts cannot be added."""
    groups = {name: [p for p in experiment.plants_of(name) if p in sites] for name in experiment.groups}
    for name, plants in groups.items():
        zones = {sites[plant].timezone: sites[plant] for plant in plants}
        year = [(site, issue_times(experiment.task, site, test_from, test_from + 366 * DAY)) for site in zones.values()]
        for site, times in year[1:]:
            if not np.array_equal(times, year[0][1]):
                raise UserError(
                    f"groups.{name}: {year[0][0].id} and {site.id} are issued at different times, by their time zones. "
                    "Give them one timezone, with source.timezone for their stamps, or put them in different groups."
                )
    return {name: plants for name, plants in groups.items() if plants}
